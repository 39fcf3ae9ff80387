import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import ExtraTreeClassifier

import ppci_nb as ppci
from ppci_nb.core import targeting
from ppci_nb.core.scores import Update
from tests.core.plugins import KnownRegression, headline
from tests.estimands.worlds import draw, fit

ATE = ppci.ATE("d")


def with_missing_outcomes(data):
    return data.assign(y=data.y.where(np.arange(len(data)) % 3 > 0))


def fits_by_row(found):
    held = found.replicates[0].held
    return np.column_stack(
        [held.labeled.gather(lambda s, fold: s.fitted(Update())), held.residual_weight]
    )


@pytest.mark.parametrize(
    ("estimand", "kind", "options"),
    [
        (ATE, "binary", {"regression": "auto", "riesz": "auto"}),
        (ppci.AME("d"), "dose", {"regression": "auto", "riesz": "auto"}),
        (ATE, "binary", {"regression": "linear", "riesz": "spline"}),
        (ATE, "binary", {"regression": "boosting"}),
        (ATE, "binary", {"regression": KNeighborsRegressor(1), "labeling": "classifier"}),
    ],
)
def test_a_folds_outcomes_never_reach_its_own_fits(estimand, kind, options):
    data = with_missing_outcomes(draw(kind, 300, noise=1))
    data.loc[::11, "age"] = np.nan
    before = fit(estimand, data, **options)
    own = before.replicates[0].fold == 0
    rows = data.index[data.y.notna()][own]
    data.loc[rows, "y"] += 30 * np.sin(3 * data.x[rows]) + 100
    after = fit(estimand, data, **options)
    np.testing.assert_allclose(fits_by_row(after)[own], fits_by_row(before)[own], atol=1e-9)
    assert np.abs(fits_by_row(after) - fits_by_row(before))[~own, 0].mean() > 50


def test_one_fold_fits_and_scores_the_same_rows():
    data = draw("binary", noise=1)
    found = fit(ATE, data, regression=KNeighborsRegressor(1), folds=1)
    np.testing.assert_allclose(found.replicates[0].fitted, data.y)


@pytest.mark.parametrize("folds", [2, 3, 5, 7])
def test_folds_share_out_each_arm_and_the_unlabeled_rows_evenly(folds):
    data = draw("binary", 211, noise=1).assign(d=np.repeat([0, 1, 2], [150, 47, 14]))
    pool = draw("binary", 103).drop(columns=["d", "y"])
    held = fit(ppci.ATE("d", 1, 0), data, pool, folds=folds).replicates[0].held
    for fold in (held.labeled.fold, *(held.labeled.fold[data.d == arm] for arm in range(3))):
        assert np.ptp(np.bincount(fold, minlength=folds)) <= 1
    assert np.ptp(np.bincount(held.unlabeled.fold, minlength=folds)) <= 1


def test_more_folds_than_rows_in_an_arm_are_refused():
    data = draw("binary", 100).assign(d=np.arange(100) < 6)
    with pytest.raises(ppci.InputError, match=r"6 labeled rows.*too few for folds=7"):
        fit(ATE, data, folds=7)


def test_repeats_average_fresh_folds_and_add_their_scatter():
    data = draw("binary", 150, noise=1)
    found = fit(ATE, data, repeats=4)
    estimates, ses = np.transpose([headline(replicate) for replicate in found.replicates])
    assert len({replicate.fold.tobytes() for replicate in found.replicates}) == 4
    assert (estimates[0], ses[0]) == headline(fit(ATE, data))
    se = np.sqrt(np.mean(ses**2) + estimates.var())
    np.testing.assert_allclose(headline(found), (estimates.mean(), se))
    np.testing.assert_allclose(
        found.estimates.intervals(0.9)[0], estimates.mean() + se * np.array([-1.644854, 1.644854])
    )
    with pytest.raises(ppci.InputError, match="folds=1 has none"):
        fit(ATE, data, folds=1, repeats=2)


@pytest.mark.parametrize(
    "options",
    [
        {"regression": "auto", "riesz": "auto"},
        {"regression": "forest"},
        {"labeling": ExtraTreeClassifier(min_samples_leaf=30)},
    ],
)
def test_the_seed_alone_settles_the_result(options):
    data = with_missing_outcomes(draw("binary", 150, noise=1))
    state = np.random.get_state()[1:3]  # noqa: NPY002
    first, again, other = (headline(fit(ATE, data, seed=seed, **options)) for seed in (1, 1, 2))
    assert first == again != other
    np.testing.assert_equal(np.random.get_state()[1:3], state)  # noqa: NPY002


@pytest.mark.parametrize(
    ("regression", "outcome", "bounds"),
    [
        ("linear", lambda y: 1.0 * (y > 3), None),
        (LogisticRegression(C=100, max_iter=500), lambda y: 1.0 + (y > 3), None),
        ("linear", lambda y: y.clip(1, 4), (1, 4)),
        (KnownRegression(lambda rows: 3 + rows.x), lambda y: y.clip(1, 4), (1, 4)),
    ],
)
def test_logit_tmle_solves_the_score_and_keeps_counterfactuals_in_bounds(
    regression, outcome, bounds
):
    data = draw("binary", noise=0.5).assign(y=lambda rows: outcome(rows.y))
    pool = draw("binary", seed=1).drop(columns=["d", "y"]).assign(x=lambda rows: 2 * rows.x)
    # The mean with everyone treated, whose effects are the counterfactual predictions themselves.
    everyone = ppci.Functional(lambda rows, gamma: gamma(rows.assign(d=1)))
    found = fit(everyone, data, pool, regression=regression, method="tmle", bounds=bounds)
    replicate = found.replicates[0]
    update = targeting.updates(replicate.held, "tmle")[0]
    for side, _ in replicate.held.strata:
        predictions = side.gather(lambda scores, fold: scores.effects(update))
        assert data.y.min() <= predictions.min() < predictions.max() <= data.y.max()
    assert np.mean(replicate.residual_weight * (data.y - replicate.fitted)) == pytest.approx(
        0, abs=1e-10
    )


def test_bounds_that_the_outcome_breaks_are_refused():
    with pytest.raises(ppci.InputError, match="outside bounds"):
        fit(ATE, draw("binary"), method="tmle", bounds=(0, 1))
