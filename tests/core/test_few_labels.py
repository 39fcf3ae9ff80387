"""Shares, effects and coefficients from few labels or few events."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import beta, binom
from statsmodels.stats.proportion import proportion_confint

import ppci_nb as ppci
from ppci_nb.analysis import analyse
from ppci_nb.core.few_events import Cells, Events

SHARE = {"outcome": "y", "estimand": ppci.Mean(), "covariates": []}


def judged(seed, labels, share, accuracy=0.95, size=1200):
    rng = np.random.default_rng(seed)
    y = rng.random(size) < share
    judge = 1.0 * np.where(rng.random(size) < accuracy, y, ~y)
    return pd.DataFrame({"y": np.where(np.arange(size) < labels, y, np.nan), "judge": judge})


def limits(events, size):
    low = beta.ppf(0.025, events + 0.45, size - events + 0.55) if events else 0.0
    return low, beta.ppf(0.975, events + 0.55, size - events + 0.45) if events < size else 1.0


@pytest.mark.parametrize("events", [0, 1, 7, 19, 20])
def test_labels_alone_give_the_beta_limits(events):
    fit = analyse({"y": 1.0 * (np.arange(20) < events)}, **SHARE)
    assert fit.estimate == pytest.approx(events / 20)
    np.testing.assert_allclose(fit.ci, limits(events, 20), atol=2e-3)


@pytest.mark.parametrize("method", ["ee", "tmle"])
def test_a_yes_or_no_judge_gives_the_poststratified_share(method):
    rows = judged(0, 40, 0.7, 0.8)
    fit = analyse(rows, predictions="judge", method=method, **SHARE)
    literal = rows.groupby("judge").y.mean() @ rows.judge.value_counts(normalize=True).sort_index()
    assert fit.estimate == pytest.approx(literal, abs=1e-5)
    assert not fit.warnings


def test_one_cell_covers_on_average_over_its_exact_distribution():
    size, weights = 30, np.full((30, 1), 1 / 30)

    def interval(events):
        y = 1.0 * (np.arange(size) < events)
        errors = weights * (y - y.mean())[:, None]
        cells = Cells.of(Events(y, 1.0, np.zeros(size, int), 1 / size), weights, errors, None)
        variance = np.sum(errors**2) + cells.unseen_variance
        return dict(cells.intervals(np.array([y.mean()]), variance))[0].interval(1.96)

    low, high = np.transpose([interval(events) for events in range(size + 1)])
    shares = np.linspace(0.5, 1, 101)
    coverage = [binom.pmf(range(size + 1), size, p) @ ((low <= p) & (p <= high)) for p in shares]
    assert np.mean(coverage) > 0.95 and min(coverage) > 0.88


@pytest.mark.parametrize("yes", [1, True, "yes", "pass"])
def test_every_label_may_pass(yes):
    rows = judged(1, 100, 1.0, 0.98)
    rows["y"] = rows.y.map({1.0: yes})
    fit = analyse(rows, predictions="judge", **SHARE)
    assert fit.estimate == 1 == fit.ci[1] and 0.95 < fit.ci[0] < 0.985 and fit.se > 0
    assert not fit.warnings and "1" in fit._repr_html_() and fit.methods()


def test_another_constant_is_still_refused():
    with pytest.raises(ppci.InputError, match="constant"):
        analyse({"y": np.full(30, 3.0)}, **SHARE)


def test_slices_are_narrower_than_wilsons_and_stay_in_range():
    rows = judged(2, 180, 0.85, 0.93, 3000).assign(slice=np.arange(3000) % 12)
    groups = analyse(rows, predictions="judge", by="slice", **SHARE).groups
    low, high = proportion_confint(rows.groupby("slice").y.sum(), 15, method="wilson")
    assert (groups.high - groups.low).mean() < 0.9 * (high - low).mean()
    assert groups.simultaneous_low.min() >= 0 and groups.simultaneous_high.max() <= 1


def test_scores_with_covariates_weights_and_clusters_stay_in_range():
    rng, rows = np.random.default_rng(3), judged(3, 60, 0.97)
    rows["judge"] = (0.8 * rows.judge + 0.2 * rng.random(len(rows))).round(2)
    rows = rows.assign(x=rng.normal(size=len(rows)), w=rng.uniform(1, 2, len(rows)))
    options = {"covariates": ["x"], "weights": "w", "cluster": "c", "predictions": "judge"}
    fit = analyse(rows.assign(c=rows.index // 2), **SHARE | options)
    assert 0.75 < fit.ci[0] < 0.97 < fit.ci[1] <= 1 and fit.ci[0] < fit.estimate <= fit.ci[1]


def test_a_class_has_the_interval_of_its_indicator():
    kinds = np.array(["a"] * 2 + ["b"] * 18 + ["c"] * 20)
    table = analyse({"y": kinds}, **SHARE).table
    np.testing.assert_allclose(table[["low", "high"]].iloc[0], limits(2, 40), atol=0.01)


def test_a_difference_adds_its_arms_margins_in_squares():
    rows = pd.DataFrame({"d": np.repeat([0, 1], 25), "y": 1.0 * np.isin(range(50), range(25, 30))})
    fit = analyse(rows, outcome="y", estimand=ppci.ATE("d"))
    (low, high), (_, of_control) = limits(5, 25), limits(0, 25)
    np.testing.assert_allclose(fit.ci, [0.2 - np.hypot(0.2 - low, of_control), high], atol=5e-3)
    assert (fit.p_value < 0.05) == (fit.ci[0] > 0)


@pytest.mark.parametrize("has_every_label", [True, False])
def test_a_level_with_no_event_is_not_known_to_have_none(has_every_label):
    rng = np.random.default_rng(4)
    level = 1 * (np.arange(4000) % 40 == 0)
    y = np.where(level, 0.0, rng.random(4000) < 0.08)
    rows = pd.DataFrame(
        {"level": level, "y": y, "guess": 1.0 * (rng.random(4000) < 0.05 + 0.5 * y)}
    )
    options = {"predictions": "guess"}
    rows.loc[1600:, "y"] = np.nan
    if has_every_label:
        rows, options = rows.dropna(), {}
    fit = analyse(rows, outcome="y", estimand=ppci.Coefficients("level"), **options)
    assert fit.ci[1] - fit.estimate == pytest.approx(limits(0, 40)[1], rel=0.35)


def test_with_many_events_the_interval_is_the_usual_one():
    fit = analyse(judged(5, 1000, 0.5, 0.7, 3000), predictions="judge", **SHARE)
    np.testing.assert_allclose(fit.ci, fit.estimate + np.array([-1, 1]) * 1.959964 * fit.se)


def test_the_paragraph_says_what_was_done():
    paragraph = analyse(judged(6, 30, 0.9), predictions="judge", **SHARE).methods()
    assert "in each cell of judge" in paragraph and "Zou and Donner" in paragraph
    assert "logistic" not in paragraph and "normal distribution" not in paragraph


@pytest.mark.parametrize("labels", [15, 60])
def test_the_worth_of_few_labels_is_that_of_a_fit_to_them(labels):
    rows = judged(8, labels, 0.7)
    fit, alone = analyse(rows, predictions="judge", **SHARE), analyse(rows.dropna(), **SHARE)
    assert fit.diagnostics["gain"] == pytest.approx((alone.se / fit.se) ** 2, rel=0.2)


def test_the_draws_have_the_intervals_shape():
    fit = analyse(judged(6, 30, 0.95), predictions="judge", **SHARE)
    draws = np.ravel(fit.to_arviz()["posterior"]["theta"])
    np.testing.assert_allclose(np.quantile(draws, [0.025, 0.975]), fit.ci, atol=1e-3)


def test_the_worth_is_that_of_a_fit_to_the_labels_when_they_follow_the_treatment():
    rng, size = np.random.default_rng(7), 6000
    x, d = rng.normal(size=size), 1 * (rng.random(size) < 0.06)
    p = np.where(d, 0.8, 0.05)
    y = np.where(rng.random(size) < p, x + rng.normal(size=size), np.nan)
    rows = pd.DataFrame({"x": x, "d": d, "y": y, "junk": rng.normal(size=size)})
    question = {"outcome": "y", "estimand": ppci.ATE("d"), "covariates": ["x"]}
    alone = analyse(rows.dropna(), **question)
    for labeling in ("auto", "p"):
        fit = analyse(rows.assign(p=p), predictions="junk", labeling=labeling, **question)
        assert fit.diagnostics["gain"] == pytest.approx((alone.se / fit.se) ** 2, rel=0.2)
