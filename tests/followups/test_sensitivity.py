"""Bounds under hidden confounding, against closed forms and figures recorded from DoubleML."""

import json
import pickle

import numpy as np
import pytest
from scipy import stats

import ppci_nb as ppci
from tests.core.strata import LAYOUTS, Strata, draw


def moments(strata, w, among=True):
    """σ² and ν² over the labeled rows; over the whole target if there are predictions."""
    target = strata.target(w)
    labeled = w * strata.seen / (w @ strata.seen)
    if "predictions" in strata.options:
        carry = np.bincount(strata.finest, target) / (np.bincount(strata.finest, labeled) + 1e-300)
        labeled = labeled * carry[strata.finest]
    cells = np.bincount(strata.cell, target * among) / np.sum(target * among)
    alpha = cells[strata.cell] / np.bincount(strata.arm_cell, labeled)[strata.arm_cell]
    return labeled @ (strata.y - strata.regression(w)[strata.arm_cell]) ** 2, labeled @ alpha**2


@pytest.fixture(scope="module")
def result():
    return Strata(draw(), "labeled", {"covariates": ["x", "u"]}).fit()


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("on_treated", "options"),
    [(False, {}), (True, {"weights": "w", "cluster": "site", "method": "tmle"})],
)
def test_bounds_and_their_standard_errors(layout, on_treated, options):
    strata = Strata(draw(), layout, options)
    among = strata.d == 1 if on_treated else True
    fit = strata.fit(ppci.ATT("d") if on_treated else None)

    def bounds(w):
        bias = 0.8 * np.sqrt(0.2 * 0.3 / 0.7 * np.prod(moments(strata, w, among)))
        return strata.effect(w, among=among) + np.array([-bias, bias])

    found = fit.sensitivity(0.2, 0.3, rho=-0.8)
    np.testing.assert_allclose(found.bounds, bounds(strata.weights), rtol=1e-6)
    margins = (fit.ci[1] - fit.estimate) / fit.se * np.sqrt(np.diag(strata.covariance(bounds)))
    np.testing.assert_allclose(np.subtract(found.ci, found.bounds), margins * [-1, 1], rtol=1e-4)


def test_predictions_explain_none_of_the_outcome_for_an_effect():
    strata = Strata(draw(), "one table", {"predictions": "guess"})
    found = strata.fit().sensitivity().to_dict()
    assert (found["sigma2"], found["nu2"]) == pytest.approx(moments(strata, strata.weights))


@pytest.mark.parametrize("options", [{}, {"predictions": "guess"}])
def test_for_a_mean_it_is_the_labeling_that_is_confounded(options):
    strata = Strata(draw().assign(d=0), "one table", options)
    rows = strata.rows.assign(cell=strata.finest)
    ratio = (rows.seen.mean() / rows.groupby("cell").seen.transform("mean"))[rows.seen]
    residual = rows.y[rows.seen] - rows[rows.seen].groupby("cell").y.transform("mean")
    found = strata.fit(ppci.Mean()).sensitivity().to_dict()
    assert (found["sigma2"], found["nu2"]) == pytest.approx(
        (residual.var(ddof=0), ratio.pow(2).mean())
    )
    assert "which rows are labeled" in found["finding"]


def test_the_first_pair_of_three_arms_is_bounded_as_if_it_had_been_named():
    strata = Strata(draw(600, arms=3), "two tables", {})
    every, named = strata.fit(), strata.fit(ppci.ATE("d", treated=1, control=0))
    assert every.sensitivity(0.2, 0.2).ci == pytest.approx(named.sensitivity(0.2, 0.2).ci)


def test_without_confounding_the_interval_is_the_results_own(result):
    assert result.sensitivity(0, 0.5).ci == pytest.approx(result.ci)
    wider = result.sensitivity(0, 0, level=0.99).ci[1] - result.estimate
    assert wider == pytest.approx(stats.norm.ppf(0.995) * result.se)


@pytest.mark.parametrize(("null", "side", "rho"), [(0.0, 0, 1.0), (5.0, 1, 0.4)])
def test_robustness_values_bring_the_bounds_to_the_null(result, null, side, rho):
    found = result.sensitivity(null=null, rho=rho)
    first, second = found.robustness_value, found.robustness_value_ci
    assert 0 < second < first < 1
    assert result.sensitivity(first, first, rho=rho).bounds[side] == pytest.approx(null, abs=1e-9)
    assert result.sensitivity(second, second, rho=rho).ci[side] == pytest.approx(null, abs=1e-9)


def test_robustness_values_at_their_ends(result):
    assert result.sensitivity(null=result.estimate + result.se).robustness_value_ci == 0
    assert result.sensitivity(null=result.estimate).robustness_value == 0
    assert result.sensitivity(rho=0).robustness_value == 1


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_benchmark_is_the_analysis_without_that_covariate(layout):
    long, short = (Strata(draw(), layout, {"covariates": c}) for c in (["x", "u"], ["x"]))
    (sigma_long, nu_long), (sigma_short, nu_short) = (moments(s, s.weights) for s in (long, short))
    row = long.fit().sensitivity(benchmark=["u", ["x", "u"]]).summary().loc["like u"]
    assert row.cf_y == pytest.approx(sigma_short / sigma_long - 1)
    assert row.cf_d == pytest.approx(nu_long / nu_short - 1)
    assert row.change == pytest.approx(short.effect(short.weights) - long.effect(long.weights))

    # At its true strength, the confounder that the short analysis misses is within the bounds.
    low, high = short.fit().sensitivity(1 - sigma_long / sigma_short, 1 - nu_short / nu_long).bounds
    assert low < long.effect(long.weights) < low + 0.25 * (high - low)


def test_a_saved_result_keeps_its_bounds_and_refuses_benchmarks(result, tmp_path):
    result.save(tmp_path / "fit.nc")
    for copy in (ppci.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(result))):
        assert copy.sensitivity().to_dict() == result.sensitivity().to_dict()
        assert copy.plan().to_dict() == result.plan().to_dict()
        with pytest.raises(ppci.InputError, match="keeps no data"):
            copy.sensitivity(benchmark="x")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"cf_y": 3}, "cf_y= must be a share"),
        ({"cf_d": 1}, "cf_d= must be a share"),
        ({"rho": "1"}, "rho= must be a correlation"),
        ({"null": np.nan}, "null= must be a number"),
        ({"level": 95}, "level= must be between"),
        ({"benchmark": "X"}, "Did you mean 'x'"),
        ({"benchmark": [[]]}, "empty list"),
    ],
)
def test_bad_values_are_refused(result, keywords, message):
    with pytest.raises(ppci.InputError, match=message):
        result.sensitivity(**keywords)


def test_what_cannot_be_bounded_is_refused():
    strata = Strata(draw(), "labeled", {})
    with pytest.raises(ppci.InputError, match="cannot be confounded"):
        strata.fit(ppci.Mean()).sensitivity()
    with pytest.raises(ppci.InputError, match="groups are defined"):
        strata.fit(by="x").sensitivity(benchmark="x")


def test_it_shows_itself_with_users_names_as_text():
    name = "<img src=x onerror=alert(1)> $x_{$"
    rows = draw().assign(**{name: lambda rows: rows.u + 0.0})
    rows["d"] = np.where(np.arange(len(rows)) % 12 == 0, 1 - rows.u, rows.u)
    found = Strata(rows, "labeled", {"covariates": ["x", name]}).fit().sensitivity(benchmark=name)
    assert "unbounded" in repr(found)
    assert "<img src=x" not in found._repr_html_()
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["benchmarks"][0]["low"] is None
    assert found.plot().get_label().startswith("Contours of the upper bound")


def test_doubleml_given_the_same_nuisances(result):
    """Recorded from DoubleML 0.11.4's IRM model, with the cells' means as external predictions.

    Its scores have the opposite sign to the estimate's influence function, which exchanges the
    standard errors of the two bounds. The first test in this file settles which is which.
    """
    found = result.sensitivity(0.1, 0.2, rho=0.7)
    assert found.bounds == pytest.approx((1.71886846, 2.14834983))
    assert found.robustness_value == pytest.approx(0.7341192, abs=1e-5)
    errors = np.abs(np.subtract(found.ci, found.bounds)) / stats.norm.ppf(0.975)
    assert errors[::-1] == pytest.approx((0.11390517, 0.11340021))
