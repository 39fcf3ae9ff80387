import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.linear_model import LinearRegression

import ppci_nb as ppci
from ppci_nb.dictionaries import Matching
from ppci_nb.losses import UKL
from tests.learners.riesz import cases

EXACT = {"dictionary": "linear", "penalty": 0}


def entropy_balancing(x, means):
    """Hainmueller's primal problem: the weights of most entropy that give these means."""
    table, goal = np.column_stack([np.ones(len(x)), x]).T, np.append(1, means)
    return minimize(
        lambda w: w @ np.log(w),
        np.full(len(x), 1 / len(x)),
        jac=lambda w: np.log(w) + 1,
        bounds=[(1e-9, 1)] * len(x),
        constraints={"type": "eq", "fun": lambda w: table @ w - goal, "jac": lambda w: table},
        method="SLSQP",
        options={"ftol": 1e-15, "maxiter": 500},
    ).x


@pytest.mark.parametrize("estimand", [ppci.ATE("d"), ppci.ATT("d")])
def test_ukl_is_entropy_balancing(estimand):
    rows = cases.treated(120)
    x, d = rows[cases.COVARIATES].to_numpy(), rows.d.to_numpy()
    means = (x[d == 1] if isinstance(estimand, ppci.ATT) else x).mean(axis=0)
    weights = cases.weights_for(rows, estimand, loss="ukl", **EXACT).weights_
    for arm, sign in ((1, 1), (0, -1)):
        expected = sign * len(rows) * entropy_balancing(x[d == arm], means)
        np.testing.assert_allclose(weights[d == arm], expected, rtol=1e-5)


def test_ukl_with_an_offset_of_one_inverts_a_logistic_propensity():
    rows = cases.covariates(20_000)
    chance = expit(0.5 * rows.x1 - 0.3)
    rows["d"] = 1 * (np.random.default_rng(0).random(len(rows)) < chance)
    weights = cases.weights_for(rows, ppci.ATE("d"), loss=UKL(1), **EXACT).weights_
    assert cases.relative_error(weights, rows.d / chance - (1 - rows.d) / (1 - chance)) < 0.025


def test_exact_squared_weights_give_the_regression_estimate():
    rows, other = cases.with_outcome(cases.treated(200)), cases.covariates(300, 1, moved=0.5)
    rows["w"] = np.random.default_rng(0).uniform(0.1, 30, len(rows))
    settings = {"loss": "squared", "target": "unlabeled", "weights": "w", **EXACT}
    weights = cases.weights_for(rows.drop(columns="y"), ppci.ATE("d"), other, **settings).weights_
    control, treated = (
        LinearRegression().fit(arm[cases.COVARIATES], arm.y, arm.w).predict(other).mean()
        for _, arm in rows.groupby("d")
    )
    assert np.average(weights * rows.y, weights=rows.w) == pytest.approx(treated - control)


def times_matched(x, to, neighbours):
    distances = np.linalg.norm(to[:, None] - x, axis=2)
    return np.bincount(np.argsort(distances)[:, :neighbours].ravel(), minlength=len(x))


@pytest.mark.parametrize("neighbours", [1, 4])
def test_catchments_give_matching_weights(neighbours):
    rows = cases.treated(150)
    x, d = rows[cases.COVARIATES].to_numpy(), rows.d.to_numpy()
    x = x / x.std(axis=0)
    weights = cases.weights_for(rows, ppci.ATE("d"), dictionary=Matching(neighbours)).weights_
    for arm in (0, 1):
        used = times_matched(x[d == arm], x[d != arm], neighbours)
        np.testing.assert_allclose(weights[d == arm], (2 * arm - 1) * (1 + used / neighbours))


def test_catchments_give_the_nearest_neighbour_density_ratio():
    near, far = cases.covariates(100), cases.covariates(250, seed=1, moved=0.5)
    fit = cases.weights_for(near, None, far, target="unlabeled", dictionary=Matching(3))
    used = times_matched((near / near.std()).to_numpy(), (far / near.std()).to_numpy(), 3)
    np.testing.assert_allclose(fit.weights_, used / 3 * 100 / 250)


def test_matching_on_tied_rows_is_stratification():
    rows = cases.treated(400)
    rows[cases.COVARIATES] = rows[cases.COVARIATES] > 0
    share = rows.groupby(cases.COVARIATES).d.transform("mean")
    weights = cases.weights_for(rows, ppci.ATE("d"), dictionary="matching").weights_
    np.testing.assert_allclose(weights, rows.d / share - (1 - rows.d) / (1 - share))


@pytest.mark.parametrize("kappa", [0.0, 0.3])
def test_the_mean_recovers_a_gaussian_density_ratio(kappa):
    near, far = cases.covariates(20_000), cases.covariates(20_000, seed=1, moved=0.6)
    fit = cases.weights_for(near, None, far, target=kappa, dictionary="linear", loss=UKL(kappa))
    new = cases.covariates(2000, seed=2)
    truth = kappa + (1 - kappa) * cases.gaussian_ratio(new, 0.6)
    # Each of three coefficients has a standard error of about 0.012.
    assert cases.relative_error(fit.predict(new), truth) < 0.05


@pytest.mark.parametrize(
    ("dictionary", "most"),
    [("linear", 0.04), ("polynomial", 0.08), ("spline", 0.08), ("nystroem", 0.15)],
)
def test_the_ame_recovers_the_gaussian_score(dictionary, most):
    fit = cases.weights_for(cases.dosed(8000), ppci.AME("d"), dictionary=dictionary)
    new = cases.dosed(2000, seed=1)
    assert cases.relative_error(fit.predict(new), cases.gaussian_score(new)) < most


def test_a_shift_recovers_the_ratio_of_dose_densities():
    fit = cases.weights_for(cases.dosed(10_000), ppci.Shift("d", by=0.8), dictionary="polynomial")
    new = cases.dosed(2000, seed=1)
    truth = np.expm1(0.8 * cases.gaussian_score(new) - 0.8**2 / 8)
    assert cases.relative_error(fit.predict(new), truth) < 0.13
