"""The labels may follow anything that every row shows and that the call gives a role."""

import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from ppci_nb.analysis import analyse, prepare


def hidden(rng, values, probability):
    return np.where(rng.random(len(values)) < probability, values, np.nan)


def assert_right(fit, truth):
    assert abs(fit.estimate - truth) < 3 * fit.se, (fit.estimate, fit.se)
    assert not fit.warnings


def auxiliaries(*tables, **options):
    return prepare(*tables, **options).designs[0].study.auxiliary_phrases


def with_an_early_outcome(size=6000, seed=0):
    rng = np.random.default_rng(seed)
    x, d = rng.normal(size=size), rng.integers(2, size=size)
    early = x + d + rng.normal(size=size)
    late = hidden(rng, early + rng.normal(size=size), np.where(early > 1, 0.4, 0.06))
    return pd.DataFrame({"x": x, "d": d, "early": early, "late": late})


BOTH = {"outcome": ["late", "early"], "covariates": ["x"]}


@pytest.mark.parametrize(
    ("estimand", "truth"),
    [
        (ppci.Mean(), 0.5),
        (ppci.ATE("d"), 1.0),
        (ppci.Coefficients("x"), 1.0),
        (ppci.Quantile(0.5), 0.5),
    ],
)
def test_labels_may_follow_another_outcome(estimand, truth):
    assert_right(analyse(with_an_early_outcome(), estimand=estimand, **BOTH), truth)


def test_one_blank_changes_next_to_nothing():
    rows = with_an_early_outcome()
    whole = analyse(rows, estimand=ppci.ATE("d"), **BOTH)
    rows.loc[rows.late.isna().idxmax(), "early"] = np.nan
    blank = analyse(rows, estimand=ppci.ATE("d"), **BOTH)
    assert abs(blank.estimate - whole.estimate) < 0.25 * whole.se
    assert blank.se == pytest.approx(whole.se, rel=0.05)


def test_a_twentieth_missing_in_the_unlabeled_rows_alone_is_filled_in():
    rows = with_an_early_outcome()
    rows["early"] = rows.early.mask(rows.late.isna() & (rows.index % 20 == 0))
    fit = analyse(rows, estimand=ppci.ATE("d"), **BOTH)
    assert abs(fit.estimate - 1) < 3 * fit.se


def test_past_a_tenth_missing_the_result_warns():
    rows = with_an_early_outcome()
    rows["early"] = rows.early.mask(rows.index % 3 == 0)
    fit = analyse(rows, estimand=ppci.Mean(), **BOTH)
    assert ("labels-follow-unused", "early") in [(w.code, w.column) for w in fit.warnings]
    assert_right(analyse(rows.dropna(subset="early"), estimand=ppci.Mean(), **BOTH), 0.5)


def test_a_second_table_may_have_the_outcome_that_the_labels_followed():
    rows = with_an_early_outcome()
    tables = rows.dropna(), rows[rows.late.isna()].drop(columns="late")
    fit = analyse(tables[0], unlabeled=tables[1], estimand=ppci.Mean(), **BOTH)
    assert abs(fit.estimate - 0.5) < 3 * fit.se
    assert abs(fit.table.estimate[1] - rows.early.mean()) < 0.2 * fit.table.se[1]


def test_labels_may_follow_another_outcomes_predictions():
    rng, rows = np.random.default_rng(1), with_an_early_outcome()
    rows["guess"], rows["early"] = rows.early, rows.early.where(rows.late.notna())
    rows["early"] += rng.normal(size=len(rows))
    fit = analyse(rows, estimand=ppci.Mean(), predictions={"early": "guess"}, **BOTH)
    assert abs(fit.estimate - 0.5) < 3 * fit.se


def encouraged(rng, size=8000):
    drive, offer = rng.normal(size=size), rng.integers(2, size=size)
    taken = 1.0 * (drive + 1.6 * offer > 0.9)
    y = 3 * taken + drive + rng.normal(size=size)
    return pd.DataFrame({"offer": offer, "taken": taken, "y": y})


LATE = {"outcome": "y", "estimand": ppci.LATE("taken", "offer"), "covariates": []}


def test_a_late_whose_treatment_has_one_blank():
    rng = np.random.default_rng(2)
    rows = encouraged(rng)
    rows["y"] = hidden(rng, rows.y, 0.1 + 0.5 * rows.taken)
    whole = analyse(rows, **LATE)
    rows.loc[rows.y.isna().idxmax(), "taken"] = np.nan
    blank = analyse(rows, **LATE)
    assert abs(whole.estimate - 3) < 3 * whole.se
    assert abs(blank.estimate - whole.estimate) < 0.3 * whole.se


def test_a_late_whose_treatment_is_labeled_by_the_outcome():
    rng = np.random.default_rng(3)
    rows = encouraged(rng)
    rows["guess"] = np.where(rng.random(len(rows)) < 0.3, 1 - rows.taken, rows.taken)
    rows["p"] = np.where(rows.y > 3.5, 0.5, 0.08)
    rows["taken"] = hidden(rng, rows.taken, rows.p)
    assert_right(analyse(rows, predictions={"taken": "guess"}, **LATE), 3)
    known = analyse(rows, predictions={"taken": "guess"}, labeling="p", **LATE)
    assert "taken as known, as recorded in p" in known.methods()


def weighted(rng, size=8000):
    is_heavy, d = rng.random(size) < 0.5, rng.integers(2, size=size)
    y = d * (1 + 2 * is_heavy) + rng.normal(size=size)
    rows = pd.DataFrame({"d": d, "w": 1.0 + 2 * is_heavy, "x": rng.normal(size=size)})
    return rows.assign(y=hidden(rng, y, np.where(is_heavy, 0.05, 0.3)))


WEIGHTED = {"outcome": "y", "estimand": ppci.ATE("d"), "weights": "w", "covariates": ["x"]}


@pytest.mark.parametrize("method", ["ee", "tmle"])
def test_labels_may_follow_the_weights(method):
    fit = analyse(weighted(np.random.default_rng(4)), method=method, **WEIGHTED)
    assert_right(fit, 2.5)
    assert "the weight w" in fit.methods()


def test_a_few_unknown_treatments_change_next_to_nothing():
    rows = weighted(np.random.default_rng(4))
    whole = analyse(rows, **WEIGHTED)
    rows["d"] = rows.d.mask(rows.y.isna() & (rows.index % 50 == 0))
    assert abs(analyse(rows, **WEIGHTED).estimate - whole.estimate) < 0.3 * whole.se


def test_without_the_treatment_in_every_row_it_warns_and_its_advice_works():
    rows = weighted(np.random.default_rng(4))
    rows["d"] = rows.d.where(rows.y.notna())
    (warning,) = analyse(rows, **WEIGHTED).warnings
    assert warning.code == "labels-follow-unused" and "covariate" in warning
    assert_right(analyse(rows, **WEIGHTED | {"covariates": ["x", "w"]}), 2.5)


def schools(rng):
    size = np.repeat([10, 60], 120)
    school = np.repeat(np.arange(len(size)), size)
    y = 1.0 * (size[school] > 10) + 0.2 * rng.normal(size=len(size))[school]
    rows = pd.DataFrame({"school": school, "y": y + rng.normal(size=len(y)), "size": size[school]})
    return rows.assign(y=rows.groupby("school").y.sample(5, random_state=0), p=5 / rows["size"])


CLUSTERED = {"outcome": "y", "estimand": ppci.Mean(), "cluster": "school", "covariates": []}


def test_a_quota_in_each_cluster(tmp_path):
    rows = schools(np.random.default_rng(5))
    assert_right(analyse(rows, **CLUSTERED), 6 / 7)
    assert_right(analyse(rows, labeling="p", **CLUSTERED), 6 / 7)
    rows[rows.y.isna()].drop(columns="y").to_parquet(tmp_path / "rest.parquet")
    assert_right(analyse(rows.dropna(), unlabeled=tmp_path / "rest.parquet", **CLUSTERED), 6 / 7)


def test_labels_may_follow_the_other_rows_of_a_cluster():
    rng, school = np.random.default_rng(6), np.repeat(np.arange(1500), 4)
    x = rng.normal(size=len(school))
    of_school = pd.Series(x).groupby(school).transform("mean")
    y = hidden(rng, 2 * of_school + rng.normal(size=len(x)), np.where(of_school > 0, 0.4, 0.08))
    rows = pd.DataFrame({"school": school, "x": x, "y": y})
    assert_right(analyse(rows, **CLUSTERED | {"covariates": ["x"]}), 0.0)


@pytest.mark.parametrize("follows", ["the later prediction", "the earlier outcome"])
def test_labels_may_follow_the_other_rows_of_a_unit(follows):
    rng, units = np.random.default_rng(7), 5000
    treated, (level, first, second) = rng.integers(2, size=units), rng.normal(size=(3, units))
    y = np.array([level + first * (1 + treated), level + second * (1 + treated) + treated])
    guess, seen = y + rng.normal(size=y.shape), y.copy()
    if follows == "the later prediction":
        seen[:, rng.random(units) > np.where(guess[1] > 0.5, 0.5, 0.08)] = np.nan
    else:
        seen[1, rng.random(units) > np.where(y[0] > 0, 0.5, 0.08)] = np.nan
    rows = pd.DataFrame({"y": seen.ravel(), "guess": guess.ravel(), "t": np.repeat([1, 2], units)})
    rows = rows.assign(unit=np.tile(np.arange(units), 2), start=np.tile(2 * treated, 2))
    fit = analyse(rows, outcome="y", estimand=ppci.DiD("start", "t", "unit"), predictions="guess")
    assert abs(fit.estimate - 1) < 3 * fit.se


def test_the_labels_may_follow_a_shape_that_no_outcome_shows():
    rng, size = np.random.default_rng(8), 20_000
    v, d = rng.normal(size=size), 1.0 * rng.integers(2, size=size)
    is_far = np.abs(v) > 1
    y = 3 * (d - 0.5) * is_far + rng.normal(size=size)
    is_labeled = rng.random(size) < np.where(is_far, 0.3, 0.05)
    rows = pd.DataFrame({"d": d, "y": y}).where(pd.Series(is_labeled), axis=0).assign(v=v)
    fit = analyse(rows, outcome="y", estimand=ppci.Coefficients("d"), predictions={"d": []})
    assert_right(fit, 3 * is_far.mean())


def test_what_the_labels_do_not_follow_is_seldom_used():
    def is_used(seed):
        rng = np.random.default_rng(seed)
        rows = weighted(rng, 1000).assign(y=hidden(rng, rng.normal(size=1000), 0.3))
        return bool(auxiliaries(rows, **WEIGHTED))

    assert np.mean([is_used(seed) for seed in range(40)]) < 0.2


@pytest.mark.parametrize("estimand", [ppci.Mean(), ppci.ATE("d"), ppci.DiD("start", "t", "unit")])
@pytest.mark.parametrize("share", [0.3, 0.95])
def test_an_outcome_that_is_labeled_with_another_does_not_give_it_away(estimand, share):
    """A cluster's mean of it, or a unit's other rows, would hold the row's own value."""
    rng = np.random.default_rng(0)
    unit, t = np.divmod(np.arange(1500), 3)
    rows = pd.DataFrame({"unit": unit, "t": t + 1, "d": unit % 2, "start": 2 * (unit % 2)})
    rows["x"] = rng.normal(size=500)[unit]
    rows["y"] = hidden(rng, rows.x + rows.d * (t > 0) + rng.normal(size=1500), share)
    rows["twin"] = rows.y + 0.3 * rng.normal(size=1500)
    options = {"estimand": estimand, "covariates": ["x"], "cluster": "unit"}
    alone, both = (analyse(rows, outcome=names, **options) for names in ("y", ["y", "twin"]))
    assert [both.estimate, both.se] == pytest.approx([alone.estimate, alone.se])
