"""Broken premises that the data give away, and the sound studies that resemble them."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.ensemble import GradientBoostingRegressor, RandomForestRegressor
from sklearn.model_selection import cross_val_predict
from sklearn.tree import DecisionTreeRegressor

import ppci_nb as ppci
from ppci_nb.data import unlabeled
from tests.report.studies import COVARIATES, checks, fit, observed, people, warns

MEAN = {"estimand": ppci.Mean()}


def figure(result, pattern):
    return float(re.search(pattern, " ".join(result.warnings))[1])


def repeated(table, copies):
    return table.loc[table.index.repeat(copies)].sample(frac=1, random_state=0)


def coarse(size, seed=0):
    table = observed(size, seed).round()
    return table.assign(y=table.y > 0)


@pytest.mark.parametrize(
    "stored", [lambda t: t, lambda t: t.astype("float32"), lambda t: t.round(4)]
)
def test_labeled_rows_in_the_pool(stored):
    table = observed(3000)
    labeled = table[np.random.default_rng(0).random(3000) < expit(table.a - 1)]
    result = fit(labeled, stored(table[COVARIATES]))
    assert figure(result, r"(\d+)% of the labeled rows are also in") > 90
    sound = fit(labeled, table.drop(labeled.index)[COVARIATES])
    actual = abs(result.estimate - sound.estimate) / result.se
    assert figure(result, r"about ([\d.]+) standard errors") == pytest.approx(actual, rel=0.3)
    assert "Repeated rows" not in checks(sound)
    whole = fit(labeled, table[COVARIATES], target="unlabeled")
    assert checks(whole)["Repeated rows"]["verdict"] == "note"


def test_labeled_rows_in_a_stream_or_in_one_table(tmp_path, monkeypatch):
    table = observed(40_000)
    assert warns(fit(pd.concat([table[:300], table[:2000].drop(columns="y")])), "also in")
    monkeypatch.setattr(unlabeled, "SAMPLE_ROWS", 2000)
    table[COVARIATES].to_csv(tmp_path / "pool.csv", index=False, float_format="%g")
    assert warns(fit(table[:400], tmp_path / "pool.csv"), "in both tables")


@pytest.mark.parametrize("table", [observed(800), coarse(800)], ids=["fine", "coarse"])
def test_every_row_three_times(table):
    result = fit(repeated(table, 3))
    assert figure(result, r"about ([\d.]+) times as wide") == pytest.approx(3**0.5, abs=0.01)
    assert "Repeated rows" not in checks(
        fit(repeated(table.assign(id=table.index), 3), cluster="id")
    )


def test_some_rows_repeated():
    table, rng = observed(800), np.random.default_rng(0)
    for copies in (1 + (rng.random(800) < 0.3), rng.geometric(0.5, 800)):
        expected = np.sqrt(copies @ copies / copies.sum())
        found = figure(fit(repeated(table, copies)), r"about ([\d.]+) times as wide")
        assert found == pytest.approx(expected, rel=0.05)
    joined = repeated(table, 2).assign(order=rng.normal(size=1600))
    assert warns(fit(joined), "Repeated rows")
    assert warns(fit(table, repeated(people(900, 1), 4)), "each unlabeled row is duplicated")


def test_a_change_from_a_baseline_makes_no_copies():
    study = ppci.datasets.nhefs()
    rows = study.data[["wt82_71", "qsmk", "wt71", "age", "smokeyrs"]].dropna()
    asked = {"outcome": "wt82_71", "estimand": ppci.ATE("qsmk")}
    assert "Repeated rows" not in checks(fit(rows, **asked))
    few = observed(1500)
    joined = pd.concat([few, few[:90]]).assign(order=np.random.default_rng(0).normal(size=1590))
    assert "Repeated rows" in checks(fit(joined))


@pytest.mark.parametrize("seed", range(4))
def test_ties_by_chance_are_no_copies(seed):
    rng = np.random.default_rng(seed)
    redrawn = observed(400, seed).sample(3000, replace=True, random_state=seed, ignore_index=True)
    redrawn["y"] += rng.normal(size=3000)
    for table in (coarse(3000, seed), observed(3000, seed).round(1), redrawn):
        table = table.assign(y=table.y.where(rng.random(3000) < expit(table.a - 1)))
        assert "Repeated rows" not in checks(fit(table))
    bootstrap = fit(observed(800, seed).sample(frac=1, replace=True, random_state=seed))
    assert checks(bootstrap)["Repeated rows"]["verdict"] == "note"


@pytest.mark.parametrize(
    "model",
    [
        RandomForestRegressor(20, random_state=0),
        GradientBoostingRegressor(random_state=0),
        DecisionTreeRegressor(random_state=0),
    ],
    ids=lambda model: type(model).__name__,
)
def test_predictions_that_saw_the_labels(model):
    table = observed(2000, varying=0).drop(columns="d")
    x, y = table[COVARIATES], table.y[:400]
    table = table.assign(y=y, p=model.fit(x[:400], y).predict(x))
    assert warns(fit(table, predictions="p", **MEAN), "trained on the labeled rows")
    table.loc[:399, "p"] = cross_val_predict(model, x[:400], y)
    assert not warns(fit(table, predictions="p", **MEAN), "trained")


JUDGES = {
    "score": lambda u: u,
    "chance": expit,
    "stars": lambda u: np.clip(np.rint(u + 3), 1, 5),
    "verdict": lambda u: 1.0 * (u > 0.5),
}


def judged(judge, seed=0):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=4000)
    return pd.DataFrame({"p": JUDGES[judge](u), "y": u + 0.5 * rng.normal(size=4000)}), u, rng


@pytest.mark.parametrize(
    ("judge", "failed", "spoil"),
    [
        ("verdict", np.s_[400:], lambda p: 0 * p),
        ("verdict", np.s_[2000:], lambda p: 0 * p),
        ("verdict", np.s_[400::8], lambda p: 0 * p - 1),
        ("chance", np.s_[400::8], lambda p: 0 * p + 0.5),
        ("stars", np.s_[400::2], lambda p: 0 * p + 3),
        ("chance", np.s_[400::4], lambda p: 100 * p),
        ("score", np.s_[400:], lambda p: p / 10),
        ("stars", np.s_[400:], lambda p: p / 5),
    ],
)
def test_a_judge_that_failed_on_unlabeled_rows(judge, failed, spoil):
    table = judged(judge)[0]
    table.loc[400:, "y"] = np.nan
    table.iloc[failed, 0] = spoil(table.p.iloc[failed])
    assert warns(fit(table, predictions="p", **MEAN), "predict them again")


@pytest.mark.parametrize("judge", JUDGES)
def test_labeling_may_follow_the_predictions(judge):
    table, u, rng = judged(judge)
    for chance in (0.1 + 0 * u, 0.03 + 0.3 * expit(2 * u - 1), 0.04 + 0.2 * (np.abs(u) > 1)):
        hidden = table.assign(y=table.y.where(rng.random(4000) < chance))
        known = fit(hidden.assign(pi=chance), predictions="p", labeling="pi", **MEAN)
        for result in (known, fit(hidden, predictions="p", **MEAN)):
            assert "Source of the predictions" not in checks(result)


def test_known_chances_show_scattered_failures_of_a_verdict():
    table = judged("verdict")[0].assign(pi=0.2)
    table.loc[800:, "y"] = np.nan
    table.loc[800::2, "p"] = 0
    assert warns(fit(table, predictions="p", labeling="pi", **MEAN), "are exactly 0 in")


def test_a_prediction_among_the_default_covariates():
    table = observed(4000, treated=lambda rows, draws: draws < 0.5, varying=0)
    noise, seen = np.random.default_rng(5).normal(size=4000), table.y[:600]
    for name, values in (("gptRating", table.y + 3 * noise), ("v9", expit(table.y + noise / 2))):
        swept = table.assign(**{name: values}, y=seen)
        assert warns(fit(swept), f"predictions={name!r}")
        assert not warns(fit(swept, covariates=[*COVARIATES, name]), "predictions=")
    assert not fit(table.assign(score=table.y - table.d + noise, y=seen)).warnings
    confounded = observed(4000, varying=0)
    assert not fit(confounded.assign(y=(confounded.y + 2 * confounded.a)[:600])).warnings


def regions(size, seed, new):
    names = np.resize(["north", "south"], size).astype(object)
    names[:new] = "east"
    return people(size, seed).assign(region=names)


@pytest.mark.parametrize(("new", "expected"), [(2, None), (1000, "warning")])
def test_an_unseen_level_warns_by_how_far_it_could_move_the_answer(new, expected):
    labeled, others = (
        observed(2000).assign(region=regions(2000, 0, 0).region),
        regions(30_000, 1, new),
    )
    result = fit(labeled, others)
    assert checks(result).get("Unseen values", {}).get("verdict") == expected
    assert bool(result.warnings) == (expected == "warning")
    if result.warnings:
        move = new / 32_000 * 2 * labeled.y.std() / result.se
        assert figure(result, r"by ([\d.]+) standard errors") == pytest.approx(move, abs=0.01)
        mostly_labeled = fit(labeled, others, target=0.95)
        assert checks(mostly_labeled)["Unseen values"]["verdict"] == "note"


def test_a_few_odd_rows_of_any_sort_are_only_noted():
    labeled, others = observed(), people(3000, 1)
    labeled = labeled.assign(flag=0, again=labeled.a)
    others = others.assign(flag=1 * (others.index < 4), again=others.a + (others.index > 2996))
    result = fit(labeled, others.assign(b=others.b.mask(others.index < 3)))
    assert not result.warnings
    notes = " ".join(result.to_dict()["notes"])
    assert all(words in notes for words in ("never varies", "but not in 3", "Missing values"))


def test_weekdays_with_no_labels_are_a_hole():
    table = observed(3000)
    table["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(table.index % 300, "D")
    assert warns(fit(table.assign(y=table.y[table.day.dt.day_of_week < 5])), "'Saturday'")


def test_the_findings_are_saved(tmp_path):
    result = fit(repeated(observed(), 2))
    result.save(tmp_path / "fit.nc")
    again = ppci.load(tmp_path / "fit.nc")
    assert again.warnings == result.warnings and "Repeated rows" in again.to_html()
