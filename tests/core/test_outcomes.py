"""Several outcomes and classes in one call, and functions of their estimates."""

import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from ppci_nb.data import unlabeled as unlabeled_rows
from tests.bayes.exact import Exact
from tests.core.trial import CLASSES, fit, hidden, trial, unadjusted

ROWS, ATE = trial(), ppci.ATE("d")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "tmle", "repeats": 2},
        {"cluster": "school", "weights": "w", "by": "side"},
        {"predictions": "guess"},
    ],
)
def test_an_outcome_less_half_its_double_is_zero_with_no_error(options):
    rows = ROWS.assign(twice=2 * ROWS.score, guess=ROWS.score + np.sin(ROWS.index))
    result = fit(hidden(rows, ["score", "twice"]), ["score", "twice"], ATE, **options)
    other = len(result.table) // 2
    nothing = result.combine(lambda t: t[other] - 2 * t[0])
    assert abs(nothing.estimate) < 1e-6 * result.se
    assert (nothing.se, nothing.warnings) == (0, [])


@pytest.mark.parametrize("cluster", [None, "school"])
def test_means_with_different_gaps_covary_through_the_rows_that_they_share(cluster):
    rows = ROWS.assign(other=ROWS.score + ROWS.x)
    rows = hidden(hidden(rows, ["score"], 0.5, seed=1), ["other"], 0.7, seed=2)
    rows, names = hidden(rows, ["x"], 0.8, seed=3), ["score", "other", "x"]
    if cluster:  # Of one size, so that the labels cannot seem to follow it.
        rows["school"] = np.arange(len(rows)) % 60
    result = unadjusted(rows, names, ppci.Mean(), cluster=cluster)
    scores = ((rows[names] - rows[names].mean()) / rows[names].count()).fillna(0)
    if cluster:
        scores = scores.groupby(rows.school).sum() * np.sqrt(60 / 59)
    np.testing.assert_allclose(result.table.estimate, rows[names].mean(), atol=1e-6)
    np.testing.assert_allclose(result.covariance, scores.T @ scores, rtol=0.01)


def test_each_outcome_gets_what_it_would_alone():
    rows = ROWS.assign(guess=ROWS.score + np.sin(ROWS.index))
    rows = hidden(hidden(rows, ["score"], seed=1), ["revenue"], seed=2)
    together = fit(rows, ["score", "revenue"], ATE, predictions={"score": "guess"}).table
    alone = [fit(rows, "score", ATE, predictions="guess").table, fit(rows, "revenue", ATE).table]
    columns = ["outcome", "term", "estimate", "se", "low", "high"]
    pd.testing.assert_frame_equal(together[columns], pd.concat(alone, ignore_index=True)[columns])


def test_outcomes_in_the_same_rows_share_their_weights(monkeypatch):
    calls, original = [], ppci.Riesz.fit
    monkeypatch.setattr(ppci.Riesz, "fit", lambda *given: calls.append(1) or original(*given))
    fit(ROWS, ["score", "revenue", "event", "pet"], ATE)
    assert len(calls) == 2


def test_shared_weights_balance_what_any_of_the_outcomes_needs():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(3000, 12))).add_prefix("x")
    product = rows.x3 * rows.x7
    rows["d"] = rng.binomial(1, 0.5 + 0.3 * np.tanh(product))
    rows = rows.assign(a=rows.x0 + rng.normal(size=3000), b=2 * product + rng.normal(size=3000))
    table = fit(rows, ["a", "b"], ATE, covariates=None).table
    assert abs(table.estimate[3]) < 3 * table.se[3] < 0.2


def test_no_outcome_or_prediction_is_swept_into_the_covariates():
    rows = hidden(ROWS[["x", "d", "score", "revenue", "visits", "w"]], ["score", "revenue"])
    result = fit(
        rows,
        ["score", "revenue"],
        ATE,
        covariates=None,
        predictions={"revenue": ["w"]},
        per="visits",
    )
    assert str(result).endswith("Covariates: x")


def test_a_warning_about_a_later_outcome_names_it():
    rows = ROWS.assign(rare=1.0 * (ROWS.index % 150 == 0))
    assert fit(rows, "score", ATE).warnings == []
    warnings = fit(rows, ["score", "rare"], ATE).warnings
    assert any(warning.startswith("For rare: Small sample") for warning in warnings)


def test_classes_have_the_multinomials_shares_and_covariance():
    result = unadjusted(ROWS, "pet", ppci.Mean())
    shares = ROWS.pet.value_counts(normalize=True)[CLASSES].to_numpy()
    assert list(result.table.term) == list(CLASSES)
    np.testing.assert_allclose(result.table.estimate, shares)
    expected = (np.diag(shares) - np.outer(shares, shares)) / len(ROWS)
    np.testing.assert_allclose(result.covariance, expected, rtol=1e-3)


@pytest.mark.parametrize("method", ["ee", "tmle"])
def test_effects_on_classes_sum_to_zero_and_shares_to_one(method):
    result = fit(hidden(ROWS, ["pet"]), "pet", ATE, method=method)
    assert list(result.table.term[:4]) == [*(f"{c}: 1 vs 0" for c in CLASSES), "cat: mean at d = 1"]
    for rows, total in ((slice(0, 3), 0), (slice(3, None, 2), 1)):
        whole = result.combine(lambda t, rows=rows: t[rows].sum())
        assert (whole.estimate, whole.se) == (pytest.approx(total, abs=1e-12), 0)


def test_judges_who_answer_in_words_narrow_the_shares():
    rows, rng = trial(5000), np.random.default_rng(0)
    for judge in ("first", "second"):
        other = rng.choice([*CLASSES, "unsure"], len(rows))
        rows[judge] = np.where(rng.random(len(rows)) < 0.75, rows.pet, other)
    truth, few = (
        rows.pet.value_counts(normalize=True)[CLASSES].to_numpy(),
        hidden(rows, ["pet"], 0.1),
    )
    tables = [
        fit(few, "pet", ppci.Mean(), covariates=[], predictions=judges, folds=5).table
        for judges in (None, "first", ["first", "second"])
    ]
    assert all((np.abs(table.estimate - truth) < 3 * table.se).all() for table in tables)
    alone, one, two = (table.se.mean() for table in tables)
    assert two < 0.9 * one < 0.7 * alone


@pytest.mark.parametrize("cluster", [None, "school"])
def test_streamed_rows_give_the_table_of_rows_in_memory(monkeypatch, tmp_path, cluster):
    rows = trial(4000).assign(guess=lambda rows: rows.revenue + np.sin(rows.index))
    data, pool = rows[:600], rows[600:].drop(columns=["revenue", "score"])
    pool.to_parquet(tmp_path / "pool.parquet", row_group_size=700)
    monkeypatch.setattr(unlabeled_rows, "SAMPLE_ROWS", 1500)
    options = {"predictions": {"revenue": "guess"}, "by": "side", "cluster": cluster}
    asked = data, ["revenue", "score"], ATE
    in_memory = fit(*asked, unlabeled=pool, **options)
    monkeypatch.setattr(unlabeled_rows, "chunk_rows", lambda width: 333)
    streamed = fit(*asked, unlabeled=tmp_path / "pool.parquet", **options)
    pd.testing.assert_frame_equal(streamed.table, in_memory.table, atol=1e-3)
    np.testing.assert_allclose(streamed.covariance, in_memory.covariance, atol=1e-9)


@pytest.mark.arviz
def test_posterior_draws_of_two_outcomes_covary_as_their_scores_do():
    rows = ROWS.assign(other=ROWS.revenue + 6 * ROWS.score + 20)
    asked = (
        hidden(rows, ["revenue", "other"], 0.7),
        ["revenue", "other"],
        ppci.ATE("d", scale="ratio"),
    )
    drawn, solved = (fit(*asked, regression=r, riesz="linear") for r in (Exact(chains=2), "linear"))
    np.testing.assert_allclose(drawn.covariance.iloc[0, 3], solved.covariance.iloc[0, 3], rtol=0.2)
    np.testing.assert_allclose(
        drawn.table[["low", "high"]], solved.table[["low", "high"]], rtol=0.02
    )
    assert drawn.to_arviz().posterior["theta_table"].shape[-1] == 6
    assert drawn.combine(lambda t: t[4]).ci == pytest.approx(
        tuple(drawn.table.loc[4, ["low", "high"]])
    )


def test_a_combination_is_the_delta_method():
    difference, ratio = (
        fit(ROWS, "revenue", ppci.ATE("d", scale=s), cluster="school")
        for s in ("difference", "ratio")
    )
    logged = difference.combine(lambda t: np.log(t[1] / t[2]))
    assert np.exp([logged.estimate, *logged.ci]) == pytest.approx([ratio.estimate, *ratio.ci], 1e-3)
    assert difference.combine(lambda t: t[0]).ci == pytest.approx(difference.ci)


@pytest.mark.parametrize(
    "function", [lambda t: t[1] / t[2], lambda t: t[2] ** 2, lambda t: abs(t[2])]
)
def test_a_function_that_bends_within_the_errors_warns(function):
    rows = ROWS.assign(score=ROWS.score - ROWS.score[ROWS.d == 0].mean() + 0.02)
    with pytest.warns(ppci.PPCIWarning, match="far from linear"):
        unadjusted(rows, "score", ATE).combine(function)


@pytest.mark.parametrize(
    ("function", "message"),
    [(3, "takes a function"), (lambda t: t, "one number"), (lambda t: np.log(-t[1]), "not finite")],
)
def test_a_bad_function_is_refused(function, message):
    with pytest.raises(ppci.InputError, match=message):
        unadjusted(ROWS, "revenue", ATE).combine(function)


@pytest.mark.parametrize(
    ("outcome", "options", "message"),
    [
        ([], {}, "empty list"),
        (ROWS.score, {}, "not a value of type Series"),
        (["score", "score"], {}, "duplicated in outcome"),
        (["score", "x"], {}, "both the outcome and a covariate"),
        ("score", {"predictions": {"scores": "w"}}, "'scores'"),
        (["score", "revenue"], {"target": "unlabeled"}, "another population for each"),
    ],
)
def test_bad_outcomes_are_refused(outcome, options, message):
    with pytest.raises(ppci.InputError, match=message):
        fit(hidden(ROWS, ["score"]), outcome, ATE, **options)


def test_two_classes_that_are_not_no_and_yes_each_get_their_share():
    table = unadjusted(ROWS, "side", ppci.Mean()).table
    assert list(table.estimate) == pytest.approx(ROWS.side.value_counts(True).sort_index())
