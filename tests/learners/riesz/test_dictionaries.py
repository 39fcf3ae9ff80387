from dataclasses import replace

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.kernel_approximation import RBFSampler
from sklearn.preprocessing import FunctionTransformer, KBinsDiscretizer, OneHotEncoder

import ppci_nb as ppci
from ppci_nb.dictionaries import Forest, Fourier, Polynomial
from ppci_nb.learners.riesz import tuning
from tests.learners.riesz import cases

SMOOTH = ["linear", "polynomial", "spline", "fourier", "nystroem", "embedding", "neural"]
NAMES = [*SMOOTH, "forest", "matching"]
OTHERS = {
    "one tree": Forest(trees=1),
    "random transformer": RBFSampler(gamma=0.1, n_components=40),
    "sparse transformer": KBinsDiscretizer(4, strategy="uniform"),
    "union": ["linear", Forest(trees=12), "matching"],
}


@pytest.mark.parametrize("name", [*NAMES, *OTHERS])
def test_weights_approach_the_truth_and_repeat(name):
    rows, new = cases.treated(2500), cases.treated(2000, seed=1)
    settings = {"dictionary": OTHERS.get(name, name), "seed": 3}
    fit = cases.weights_for(rows, ppci.ATE("d"), **settings)
    weights = fit.predict(new)
    assert cases.error(weights, cases.inverse_propensity(new)) < 0.85
    assert np.array_equal(cloudpickle.loads(cloudpickle.dumps(fit)).predict(new), weights)
    first, second = (cases.weights_for(rows[:200], ppci.ATE("d"), **settings) for _ in range(2))
    assert np.array_equal(first.weights_, second.weights_)


@pytest.mark.parametrize("name", [*SMOOTH, ["spline", "fourier"]], ids=str)
def test_slopes_are_exact(name):
    rows = cases.dosed(400)
    fit = cases.weights_for(rows.assign(d=np.exp(rows.d / 4)), ppci.AME("d"), dictionary=name)
    points, alpha = fit._layout.encode(rows.assign(d=rows.d / 4 + 1.5)), fit._representer
    up, down = (alpha(replace(points, d=points.d + step)) for step in (1e-6, -1e-6))
    assert np.abs(up - down).max() > 0
    np.testing.assert_allclose(alpha.slope(points), (up - down) / 2e-6, atol=1e-5)


@pytest.mark.parametrize("name", ["forest", "matching", "random transformer", "union"])
def test_rough_dictionaries_use_a_central_difference(name):
    riesz = ppci.Riesz(OTHERS.get(name, name))
    assert not riesz.smooth
    fit = cases.weights_for(cases.dosed(2000), ppci.AME("d"), dictionary=riesz.dictionary)
    assert "central difference" in fit._question.notes[0]
    new = cases.dosed(1000, seed=1)
    assert cases.relative_error(fit.predict(new), cases.gaussian_score(new)) < 0.5


def test_a_forest_does_not_fit_a_randomised_treatment():
    """It would if the rows that grew a tree also judged its leaves."""
    rows, new = cases.treated(600), cases.treated(1000, seed=1)
    rows["d"] = np.arange(600) % 2
    weights = cases.weights_for(rows, ppci.ATE("d"), dictionary="forest").predict(new)
    assert np.abs(weights).std() < 0.2


def test_a_transformer_sees_the_users_columns_and_is_left_unfitted():
    rows = cases.treated(300).assign(region=np.resize(["north", "south", "west"], 300))
    encoder = make_column_transformer(
        (OneHotEncoder(), ["region"]), (FunctionTransformer(np.abs), ["x2"])
    )
    weights = cases.weights_for(rows, ppci.ATE("d"), dictionary=encoder, penalty=0).weights_
    for feature in (rows.x2.abs(), rows.region == "west"):
        assert np.mean(weights * rows.d * feature) == pytest.approx(feature.mean())
    assert not hasattr(encoder, "transformers_")


def test_a_supervised_transformer_gets_the_outcome():
    rows, riesz = cases.with_outcome(cases.treated(300)), SelectKBest(f_regression, k=1)
    options = {"outcome": "y", "estimand": ppci.ATE("d"), "regression": "linear"}
    keep_x1 = FunctionTransformer(lambda frame: frame[["x1"]])
    chosen, given = (ppci.estimate(rows, riesz=each, **options) for each in (riesz, keep_x1))
    assert chosen.estimate == pytest.approx(given.estimate)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x * np.nan, "NaN"),
        (lambda x: x[:1], "shape"),
        (lambda x: x["absent"], "KeyError"),
    ],
)
def test_a_bad_transformer_is_refused(function, message):
    with pytest.raises(ppci.InputError, match=message):
        cases.weights_for(
            cases.treated(60), ppci.ATE("d"), dictionary=FunctionTransformer(function)
        )


@pytest.mark.parametrize("dictionary", [Polynomial(60), Fourier(size=10**5)])
def test_a_huge_dictionary_is_refused_before_it_is_built(dictionary):
    with pytest.raises(ppci.InputError, match="memory"):
        cases.weights_for(cases.treated(60), ppci.ATE("d"), dictionary=dictionary)


def test_wide_tables_are_tuned_in_the_span_of_their_rows(monkeypatch):
    x = np.random.default_rng(0).standard_normal((60, 200))
    x += 2 * x[:, :1]
    rows = pd.DataFrame(x).assign(d=1 * (x[:, 0] + x[:, 1] > 0))
    fast = cases.weights_for(rows, ppci.ATE("d"), dictionary="linear", loss="squared")
    monkeypatch.setattr(tuning, "_narrowed", lambda problem: problem)
    slow = cases.weights_for(rows, ppci.ATE("d"), dictionary="linear", loss="squared")
    np.testing.assert_allclose(fast.weights_, slow.weights_)


@pytest.mark.parametrize("name", NAMES)
def test_without_covariates_the_weights_are_inverse_shares(name):
    rows = pd.DataFrame({"d": np.resize([0, 0, 0, 1], 200)})
    weights = cases.weights_for(rows, ppci.ATE("d"), dictionary=name).weights_
    np.testing.assert_allclose(weights, np.where(rows.d, 4, -4 / 3), rtol=0.05)


@pytest.mark.filterwarnings("ignore::ppci_nb.PPCIWarning")
@pytest.mark.parametrize("name", ["fourier", "forest", "matching", "embedding", "neural"])
@pytest.mark.parametrize("scenario", ["predictions", "classifier"])
def test_one_table_with_missing_outcomes(name, scenario):
    rows = cases.with_outcome(cases.treated(900))
    rows["guess"] = rows.y + np.random.default_rng(1).standard_normal(900)
    rows["y"] = rows.y.where(np.arange(900) % 2 == 0)
    extra = {"predictions": "guess"} if scenario == "predictions" else {"labeling": "classifier"}
    options = {"covariates": cases.COVARIATES, "regression": "linear", "folds": 2, **extra}
    result = ppci.estimate(rows, outcome="y", estimand=ppci.ATE("d"), riesz=name, **options)
    assert abs(result.estimate - 1) < 3 * result.se < 0.7


@pytest.mark.filterwarnings("ignore::ppci_nb.PPCIWarning")
@pytest.mark.parametrize("q", [1, 1.3, 2])
@pytest.mark.parametrize("name", ["linear", "fourier", "forest"])
@pytest.mark.parametrize("controls", [1, 3, 20])
def test_an_arm_with_few_rows_gives_no_new_row_a_wild_weight(name, q, controls):
    rows, new = cases.treated(200), cases.treated(2000, seed=1)
    chosen = rows.x1 > 0
    rows = rows[~chosen | (rows.d == 1) | ((chosen & (rows.d == 0)).cumsum() <= controls)]
    policy = ppci.APE("d", policy=lambda rows: 1 * (rows.x1 > 0), baseline=0)
    weights = cases.weights_for(rows, policy, dictionary=name, q=q).predict(new)
    assert np.abs(weights).max() < 20 * len(rows) / controls


def test_past_the_labeled_rows_tuned_weights_grow_only_linearly():
    near, far = cases.covariates(500), cases.covariates(500, seed=1, moved=0.6)
    fit = cases.weights_for(near, None, far, target="unlabeled", dictionary="linear")
    low, middle, high = fit.predict(near[:3].assign(x1=[10, 20, 30], x2=0, x3=0))
    assert high - middle == pytest.approx(middle - low) and low > fit.weights_.max()


def test_a_covariate_of_few_clusters_is_not_balanced_as_if_by_many_rows():
    site = np.repeat(np.arange(12), 100)
    level = np.random.default_rng(0).standard_normal(12)[site]
    rows = pd.DataFrame({"site": site, "level": level})
    far = rows.assign(level=level + 0.4, site=site + 12)
    settings = {"target": "unlabeled", "dictionary": "linear", "cluster": "site"}
    fit = cases.weights_for(rows, None, far, **settings)
    assert fit._representer.penalties[0] >= 1 / 13
