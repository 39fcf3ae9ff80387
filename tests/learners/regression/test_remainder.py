"""The kernel that takes up confounding for which the search finds no term."""

import pickle

import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from ppci_nb.learners.regression.adaptive import Adaptive
from tests.core.confounding import ate, study, words
from tests.learners.regression.fits import training_of

pytestmark = pytest.mark.filterwarnings("ignore::ppci_nb.PPCIWarning")
KERNEL = "a kernel on the columns' effects"


@pytest.fixture(autouse=True)
def no_directions(monkeypatch):
    """They would take up much of these patterns first."""
    find = "ppci_nb.learners.regression.adaptive.directions.Directions.find"
    monkeypatch.setattr(find, lambda *_: False)


def weakest_link(seed, size=3000, pull=0.9, count=40):
    """The confounder is the largest of two categories' effects and a number. The effect is 1."""
    rng = np.random.default_rng(seed)
    levels, x = rng.integers(count, size=(2, size)), rng.normal(size=size)
    cause = np.max([*(rng.normal(size=count)[level] for level in levels), x], axis=0)
    columns = {"x_0": words(levels[0]), "x_1": words(levels[1]), "x2": x}
    return study(rng, columns, (cause - cause.mean()) / cause.std(), pull, effect=2.0)


def test_the_interval_covers_despite_a_rough_shape_in_categories(monkeypatch):
    def mean_error():
        results = [ate(weakest_link(seed)) for seed in range(2)]
        return np.mean([(result.estimate - 1) / result.se for result in results])

    assert abs(mean_error()) < 1.96
    monkeypatch.setattr("ppci_nb.learners.regression.adaptive.learner.fit_remainder", lambda *_: {})
    assert mean_error() > 2.5


def test_a_trial_goes_without_it():
    assert KERNEL not in Adaptive().fit(training_of(weakest_link(0, pull=0)), 0).description


def test_a_linear_confounder_seldom_calls_for_it():
    def is_used(rng):
        x = pd.DataFrame(rng.normal(size=(800, 4))).add_prefix("x")
        rows = study(rng, x, (x.x0 + x.x1).to_numpy())
        return KERNEL in Adaptive().fit(training_of(rows), 0).description

    assert sum(is_used(np.random.default_rng(seed)) for seed in range(12)) <= 2


def test_the_fit_is_row_wise_picklable_and_free_of_units_and_order():
    rows = weakest_link(0, 1500, count=8)
    training = training_of(rows)
    fit, points = Adaptive().fit(training, 0), training.labeled.points
    assert KERNEL in fit.description
    few = pickle.loads(pickle.dumps(fit))(points.take(slice(3)))
    np.testing.assert_allclose(few, fit(points)[:3], atol=1e-9)
    other = training_of(rows.assign(y=1e4 * rows.y, x2=rows.x2 / 50 + 7).iloc[:, ::-1])
    moved = Adaptive().fit(other, 0)(other.labeled.points)
    np.testing.assert_allclose(moved / 1e4, fit(points), atol=1e-4)


@pytest.mark.parametrize("with_predictions", [False, True])
def test_the_interval_widens_by_what_the_remainder_moves(monkeypatch, with_predictions):
    rows, options = weakest_link(0), {"folds": 2}
    if with_predictions:
        noise = np.random.default_rng(0).normal(0, 0.3, len(rows))
        rows = rows.assign(p=rows.y + noise, y=rows.y.where(rows.index % 2 == 0))
        options["predictions"] = "p"
    found = ate(rows, **options)
    monkeypatch.setattr("ppci_nb.learners.regression.adaptive.learner.fit_remainder", lambda *_: {})
    without = ate(rows, **options)
    moved = found.estimate - without.estimate
    assert abs(moved) > without.se
    assert found.se == pytest.approx(np.hypot(without.se, moved), rel=0.25)


def test_rare_levels_that_do_not_confound_are_not_stretched():
    """Households with the very same income have like savings, so each income gets a level."""
    rows = ppci.datasets.pension(9275).data
    rows = rows.assign(income=(1000 * rows.income).round(), rich=1.0 * (rows.net_assets > 50))
    call = {"outcome": "rich", "estimand": ppci.ATE("eligible"), "folds": 2}
    whole_dollars, smooth = (
        ppci.estimate(rows.assign(income=own).drop(columns="net_assets"), **call)
        for own in (rows.income.astype(int), rows.income + 0.5)
    )
    assert whole_dollars.se == pytest.approx(smooth.se, rel=0.1)


def test_pairs_that_confound_are_covered():
    rng = np.random.default_rng(2)
    pair, x = rng.integers(1000, size=2000), rng.normal(size=2000)
    cause = 0.6 * x + 0.8 * rng.normal(size=1000)[pair]
    result = ate(study(rng, {"x": x, "x_0": words(pair)}, cause, 1.0))
    assert result.ci[0] < 1 < result.ci[1]


def test_a_prediction_that_responds_to_the_treatment_is_no_confounder():
    rng = np.random.default_rng(0)
    d = rng.integers(2, size=3000)
    p = d + rng.normal(size=3000)
    y = np.where(np.arange(3000) < 800, p + 0.25 * np.sin(5 * p) + rng.normal(size=3000), np.nan)
    assert KERNEL not in str(ate(pd.DataFrame({"d": d, "p": p, "y": y}), predictions="p"))
