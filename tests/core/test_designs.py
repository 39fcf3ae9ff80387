"""Predictions, clusters, weights, groups, the ATT and several arms, against stratified means."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.dummy import DummyRegressor

import ppci_nb as ppci
from benchmarks.designs.effects import biased, clustered, sampled, surveyed_by_covariates, trial
from ppci_nb.analysis import analyse, prepare
from ppci_nb.core.heldout import cross_fit
from ppci_nb.learners.features.training import design_effects
from tests.core.strata import Strata, draw

LINEAR = {"regression": "linear", "riesz": "linear"}
EXTRAS = {
    "weights": {"weights": "w"},
    "cluster": {"cluster": "site"},
    "predictions": {"predictions": "guess"},
    "all": {"weights": "w", "cluster": "site", "predictions": "guess"},
}
both_scenarios = pytest.mark.parametrize("layout", ["one table", "two tables"])
both_methods = pytest.mark.parametrize("method", ["ee", "tmle"])
DESIGNS = {
    "predictions": sampled(trial(biased), "one table", (500, 9500), predictions="guess"),
    "weights": sampled(surveyed_by_covariates, "two tables", weights="w"),
    "clusters_labeled": sampled(clustered(20), "labeled", cluster="site"),
    "clusters_one": sampled(clustered(60), "one table", (800, 1600), cluster="site"),
    "clusters_two": sampled(clustered(20), "two tables", cluster="site"),
}


def call_of(design):
    return DESIGNS[design](np.random.default_rng([6, 0])).call


def assert_agrees(strata, statistic, estimand=None, **options):
    """The headline, then the groups. Exact weights give the same estimates under any regression."""
    right = strata.fit(estimand, **options)
    wrong = strata.fit(estimand, regression=DummyRegressor(), **options)

    def column(result, name):
        groups = [] if result.groups is None else result.groups[name]
        return [getattr(result, name), *groups]

    for result in (right, wrong):
        np.testing.assert_allclose(column(result, "estimate"), statistic(strata.weights), rtol=1e-6)
    se = np.sqrt(np.diag(strata.covariance(statistic)))
    if "by" in options and "cluster" in strata.options:  # A group has its own G / (G − 1).
        seen = strata.rows[strata.seen]
        own, every = seen.groupby(options["by"]).site.nunique(), seen.site.nunique()
        se[1:] *= np.sqrt(own / (own - 1) * (every - 1) / every).to_numpy()
    np.testing.assert_allclose(column(right, "se"), se, rtol=1e-4)


@both_methods
@both_scenarios
@pytest.mark.parametrize("extra", EXTRAS)
def test_the_effect_overall_and_by_group(extra, layout, method):
    strata = Strata(draw(), layout, EXTRAS[extra])

    def effects(w):
        return np.array([strata.effect(w, among=a) for a in (True, strata.x == 0, strata.x == 1)])

    assert_agrees(strata, effects, by="x", method=method)


@both_methods
@both_scenarios
@pytest.mark.parametrize("options", [{}, EXTRAS["all"]], ids=["plain", "all"])
def test_the_effect_on_the_treated(options, layout, method):
    strata = Strata(draw(), layout, options)
    treated = strata.d == 1
    assert_agrees(strata, lambda w: strata.effect(w, among=treated), ppci.ATT("d"), method=method)


@both_methods
@both_scenarios
@pytest.mark.parametrize("options", [{}, EXTRAS["all"]], ids=["plain", "all"])
def test_every_pair_of_three_arms(options, layout, method):
    strata = Strata(draw(600, arms=3), layout, options)

    def pairs(w):
        return np.array([strata.effect(w, *pair) for pair in [(1, 0), (1, 0), (2, 0), (2, 1)]])

    assert_agrees(strata, pairs, method=method)


@both_methods
def test_everything_at_once_carried_to_another_population(method):
    strata = Strata(draw(), "two tables", EXTRAS["all"] | {"target": 0.0})
    assert_agrees(strata, strata.effect, method=method)


@both_methods
@both_scenarios
def test_the_mean_takes_predictions_as_a_covariate(layout, method):
    strata = Strata(draw().assign(d=0), layout, EXTRAS["all"])

    def mean(w):
        return strata.target(w) @ strata.regression(w)[strata.arm_cell]

    assert_agrees(strata, mean, ppci.Mean(), method=method)


@both_methods
def test_a_binary_outcome_with_predictions(method):
    rows = draw(6000)  # With fewer events, the variance has an allowance for that.
    noisy = np.random.default_rng(1).random(len(rows)) < 0.3 + 0.2 * rows.d + 0.2 * rows.guess
    strata = Strata(rows.assign(y=noisy * 1.0), "one table", EXTRAS["all"])
    result = strata.fit(method=method)
    assert result.estimate == pytest.approx(strata.effect(strata.weights), rel=1e-6)
    assert result.se**2 == pytest.approx(strata.covariance(strata.effect).item(), rel=1e-4)


def test_predictions_narrow_the_interval_where_a_covariate_would_remove_the_effect():
    arguments = call_of("predictions") | LINEAR
    surrogate = analyse(**arguments)
    alone = analyse(**arguments | {"predictions": None, "covariates": ["x1", "x2", "x3"]})
    adjusted = analyse(**arguments | {"predictions": None})
    assert abs(surrogate.estimate - 1) < 3 * surrogate.se < 1.5 * alone.se
    assert adjusted.ci[1] < 0.8


def test_the_scale_of_the_weights_changes_nothing():
    arguments = call_of("weights") | LINEAR
    scaled = {
        name: arguments[name].assign(w=arguments[name].w * factor)
        for name, factor in (("data", 1e4), ("unlabeled", 1e-3))
    }
    plain, rescaled = analyse(**arguments), analyse(**arguments | scaled)
    assert (rescaled.estimate, rescaled.se) == pytest.approx((plain.estimate, plain.se), rel=1e-6)


@pytest.mark.parametrize("case", ["clusters_one", "clusters_two"])
def test_clusters_stay_whole_in_folds_and_in_tuning_blocks(case):
    held = cross_fit(prepare(**call_of(case) | LINEAR).designs, 0)[0]
    blocks = [
        {int(c) for side, _ in held.strata for c in side.sample.cluster[side.rows[block]]}
        for block in range(held.split.inner_folds)
    ]
    assert all(blocks)
    assert sum(map(len, blocks)) == len(set().union(*blocks))


def test_design_effects_tell_shared_features_from_independent_ones():
    sample = prepare(**call_of("clusters_labeled")).designs[0].labeled
    sizes = np.unique(sample.cluster, return_counts=True, return_inverse=True)
    shared = np.cos(sizes[1])
    deviation = shared - shared.mean()
    expected = np.average(sizes[2][sizes[1]], weights=deviation**2)
    found = design_effects(sample, np.column_stack([shared, sample.points.z[:, 0], 0 * shared]))
    assert found[0] == pytest.approx(expected)
    assert 1 <= found[1] < 2


def test_few_unlabeled_clusters_limit_the_degrees_of_freedom():
    """With next to no outcome noise, this is a mean of five equal clusters: Student's case."""
    rng = np.random.default_rng(0)
    labeled = pd.DataFrame({"x": rng.normal(size=200), "site": np.arange(200)})
    pool = pd.DataFrame({"x": rng.normal(size=5), "site": np.arange(200, 205)})
    result = analyse(
        labeled.assign(y=2 * labeled.x + 1e-5 * rng.normal(size=200)),
        unlabeled=pool.loc[pool.index.repeat(30)],
        outcome="y",
        estimand=ppci.Mean(),
        target="unlabeled",
        cluster="site",
        covariates=["x"],
        **LINEAR,
    )
    assert (result.ci[1] - result.estimate) / result.se == pytest.approx(stats.t.ppf(0.975, 4))
