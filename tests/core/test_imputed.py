"""Coefficients and effects when the outcome, a term, the treatment or a covariate is predicted."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import root
from scipy.special import expit

import ppci_nb as ppci
from tests.estimands.coded import SEEN, coded, errors_in_se, fit, hidden

ROWS, POPULATION = coded(6000), coded(300_000, seed=9)
LINEAR, LOGISTIC = ppci.Coefficients(SEEN), ppci.Coefficients(SEEN, "logistic")
CONFOUNDERS = [*SEEN, "topic", "tone"]


def least_squares(rows, formula="x1 + x2 + flag"):
    return np.roll(smf.ols(f"score ~ {formula}", rows).fit().params, -1)


def signed_solution(copies):
    """Of Σ_l q̃_l b_l (y_l − expit(b_l β)) = 0, from (q̃, b, y) for each level l; and its errors."""

    def scores(beta):
        return sum((q * (y - expit(b @ beta)))[:, None] * b for q, b, y in copies)

    beta = root(lambda beta: scores(beta).mean(axis=0), np.zeros(copies[0][1].shape[1])).x
    hessian = sum(b.T * (q * expit(b @ beta) * expit(-b @ beta)) @ b for q, b, _ in copies)
    return beta, np.linalg.norm(scores(beta) @ np.linalg.inv(hessian), axis=0)


@pytest.mark.parametrize("column", ["event", "stance"])
def test_it_agrees_with_the_efficient_equation_solved_literally(column):
    """With binary columns alone, the mean of each cell is the true law of the hidden one."""
    rows = hidden(coded(20_000), [column], 0.2)
    cells = rows.groupby([f"{column}_hat", "flag", "stance" if column == "event" else "event"])
    q, chance = cells[column].transform("mean"), rows[column].notna().mean()
    signed = (q + (rows[column] - q).fillna(0) / chance).to_numpy()
    copies = []
    for value, weight in ((1, signed), (0, 1 - signed)):
        own = rows.assign(**{column: value, "one": 1})
        copies.append(
            (weight, own[["stance", "flag", "one"]].to_numpy(float), own.event.to_numpy())
        )
    beta, se = signed_solution(copies)
    estimand = ppci.Coefficients(["stance", "flag"], "logistic")
    found = fit(rows, "event", estimand, column, covariates=[])
    assert errors_in_se(found, beta).max() < 0.25
    np.testing.assert_allclose(found.table.se, se, rtol=0.05)


def test_perfect_predictions_give_the_regression_of_all_rows():
    rows = hidden(ROWS.assign(score_hat=ROWS.score), ["score"], 0.1)
    found, whole = fit(rows, "score", LINEAR, "score"), fit(ROWS, "score", LINEAR)
    assert errors_in_se(found, whole.table.estimate).max() < 0.2
    np.testing.assert_allclose(found.table.se, whole.table.se, rtol=0.3)


def test_a_judge_that_matches_few_labels_is_not_taken_to_be_perfect():
    rows = hidden(ROWS.assign(event_hat=ROWS.event), ["event"], 0.02)
    found, whole = fit(rows, "event", LOGISTIC, "event"), fit(ROWS, "event", LOGISTIC)
    assert (found.table.se > 1.5 * whole.table.se).all()


@pytest.mark.parametrize("spoil", [lambda r: r.useless, lambda r: 0 * r.x1, lambda r: r.x2**9])
def test_bad_predictions_cost_next_to_nothing(spoil):
    rows = hidden(ROWS.assign(score_hat=spoil(ROWS)), ["score"], 0.08)
    alone = smf.ols("score ~ x1 + x2 + flag", rows.dropna()).fit(cov_type="HC3")
    found = fit(rows, "score", LINEAR, "score")
    assert (found.table.se < 1.05 * np.roll(alone.bse, -1)).all()
    assert errors_in_se(found, np.roll(alone.params, -1)).max() < 1


@pytest.mark.parametrize("columns", [["stance"], ["tone"], ["topic"], ["stance", "tone", "score"]])
def test_errors_that_follow_the_outcome_leave_no_bias(columns):
    formula = "topic + stance + tone + x1 + x2"
    truth = least_squares(POPULATION, formula)
    rows = hidden(ROWS, columns, 0.15)
    found = fit(rows, "score", ppci.Coefficients(formula), *columns)
    rivals = found.diagnostics["comparison"]
    assert errors_in_se(found, truth).max() < 3
    assert np.max(np.abs(rivals.predictions_as_true - truth) / rivals.predictions_as_true_se) > 4
    assert (rivals.se < rivals.labels_alone_se).all()


def test_the_rivals_are_the_plain_regressions():
    rows = hidden(ROWS, ["score"], 0.1)
    rivals = fit(rows, "score", LINEAR, "score").diagnostics["comparison"]
    np.testing.assert_allclose(rivals.labels_alone, least_squares(rows.dropna()))
    np.testing.assert_allclose(
        rivals.predictions_as_true, least_squares(ROWS.assign(score=ROWS.score_hat))
    )
    labels = rows.score.count() * (rivals.labels_alone_se / rivals.se) ** 2
    np.testing.assert_allclose(rivals.worth_in_labels, labels)


@pytest.mark.parametrize("labeling", ["auto", "chance"])
def test_labels_that_follow_a_covariate_are_weighted_back(labeling):
    chance = 0.03 + 0.3 * expit(2 * ROWS.x1)
    rows = hidden(ROWS, ["score"], chance).assign(chance=chance)
    found, truth = fit(rows, "score", LINEAR, "score", labeling=labeling), least_squares(POPULATION)
    assert errors_in_se(found, truth).max() < 3
    assert abs(least_squares(rows.dropna())[0] - truth[0]) > 5 * found.se


def test_a_second_table_is_a_population_of_its_own(tmp_path):
    others = coded(5000, 3, shift=0.5).drop(columns="score")
    others.to_parquet(tmp_path / "others.parquet")
    in_memory, streamed = (
        fit(ROWS[:800], "score", LINEAR, "score", unlabeled=source, target="unlabeled")
        for source in (others, tmp_path / "others.parquet")
    )
    assert errors_in_se(in_memory, least_squares(coded(300_000, 9, shift=0.5))).max() < 3
    assert errors_in_se(in_memory, least_squares(POPULATION))[0] > 5
    pd.testing.assert_frame_equal(in_memory.table, streamed.table)


def test_sampling_weights_undo_a_sample_that_follows_the_outcome():
    rows = POPULATION[:30_000].assign(w=lambda rows: np.where(rows.score > 0.5, 2.0, 8.0))
    rows = hidden(rows[np.random.default_rng(4).random(len(rows)) < 1 / rows.w], ["score"])
    truth = least_squares(POPULATION)
    assert errors_in_se(fit(rows, "score", LINEAR, "score", weights="w"), truth).max() < 3
    assert errors_in_se(fit(rows, "score", LINEAR, "score"), truth).max() > 5


def test_copies_of_a_row_in_one_cluster_add_no_precision():
    rows = hidden(ROWS[:2000], ["score"]).assign(row=np.arange(2000))
    once = fit(rows, "score", LINEAR, "score")
    copied = fit(pd.concat([rows] * 3, ignore_index=True), "score", LINEAR, "score", cluster="row")
    np.testing.assert_allclose(copied.table.se, once.table.se, rtol=0.06)


def test_groups_and_repeats_keep_to_the_truth():
    found = fit(hidden(ROWS, ["score"]), "score", LINEAR, "score", by="region", repeats=2)
    assert list(found.table.group[::4][1:]) == ["north", "south", "west"]
    assert errors_in_se(found, np.tile(least_squares(POPULATION), 4)).max() < 3.3
    assert (found.table.se[4:].to_numpy() > np.tile(found.table.se[:4], 3)).all()


@pytest.mark.parametrize("columns", [["stance"], ["topic", "tone"], ["stance", "score"]])
def test_an_effect_with_predicted_inputs(columns):
    rows = hidden(ROWS, columns, 0.12)
    found = fit(rows, "score", ppci.ATE("stance"), *columns, covariates=CONFOUNDERS)
    one, zero = (coded(300_000, 9, stance=arm).score.mean() for arm in (1, 0))
    rivals = found.diagnostics["comparison"]
    assert errors_in_se(found, [one - zero, one, zero]).max() < 3
    assert found.se < 0.95 * rivals.labels_alone_se[0]
    assert rivals.predictions_as_true[0] + 2 * rivals.predictions_as_true_se[0] < one - zero


def test_predictions_of_a_column_that_every_row_has_are_no_covariates():
    rows, options = ROWS[:1500][["score", "stance", "x1", "stance_hat"]], {"covariates": None}
    given = fit(rows, "score", ppci.ATE("stance"), "stance", **options)
    plain = fit(rows.drop(columns="stance_hat"), "score", ppci.ATE("stance"), **options)
    assert given.estimate == plain.estimate
    assert "are not used" in given._repr_html_()


def test_judges_rank_players_within_the_ranges_given():
    rng, scores = np.random.default_rng(0), pd.Series({"a": 0.0, "b": 1.5, "c": 1.52, "d": -1.5})
    first = rng.integers(4, size=8000)
    votes = pd.DataFrame({"one": scores.index[first]})
    votes["two"] = scores.index[(first + rng.integers(1, 4, size=8000)) % 4]
    margin = scores[votes.one].to_numpy() - scores[votes.two].to_numpy() + rng.logistic(size=8000)
    votes["won"] = np.where(np.arange(8000) < 800, margin > 0, np.nan)
    for judge in ("j1", "j2"):  # Both are partial to one player.
        votes[judge] = 1.0 * (margin + 2 * (votes.one == "d") + rng.normal(size=8000) > 0)
    estimand = ppci.Coefficients("versus(one, two, reference='a') - 1", "logistic")
    found = fit(votes, "won", estimand, predictions=["j1", "j2"], covariates=[])
    assert errors_in_se(found, scores[1:]).max() < 3
    ranks = found.diagnostics["ranking"].set_index("player").loc[list("abcd")]
    assert ranks[["best_rank", "worst_rank"]].to_numpy().tolist() == [
        [3, 3],
        [1, 2],
        [1, 2],
        [4, 4],
    ]


def test_centres_and_knots_do_not_depend_on_which_rows_have_labels():
    estimand = ppci.Coefficients("flag * center(x1) + poly(x2, 2) + bs(tone, df=4)")
    rows = hidden(ROWS, ["score"], 0.05 + 0.4 * expit(2 * ROWS.x1))
    whole = fit(ROWS, "score", estimand).table.estimate
    assert errors_in_se(fit(rows, "score", estimand, "score"), whole).max() < 3


@pytest.mark.parametrize("seed", range(4))
def test_a_skewed_predicted_term_is_no_worse_than_the_labels_alone(seed):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(0, 1.2, 5000)
    rows = pd.DataFrame({"x": x, "y": x + rng.normal(size=5000)})
    rows["x_hat"] = x * rng.lognormal(0, 0.3, 5000)
    found = fit(hidden(rows, ["x"], 0.06), "y", ppci.Coefficients(["x"]), "x", covariates=[])
    assert found.se < 1.15 * found.diagnostics["comparison"].labels_alone_se[0]
    assert errors_in_se(found, [1]) < 3.5


@pytest.mark.parametrize("estimand", [ppci.Coefficients(["stance"]), ppci.ATE("stance")])
def test_one_missing_outcome_changes_next_to_nothing(estimand):
    rows = hidden(ROWS[:1200], ["stance"])
    whole = fit(rows, "score", estimand, "stance", folds=2)
    blank = rows.assign(score=rows.score.drop(rows.stance.isna().idxmax()))
    found = fit(blank, "score", estimand, "stance", folds=2)
    assert abs(found.estimate - whole.estimate) < 0.3 * whole.se and not found.warnings


def test_a_predicted_covariate_need_be_no_term():
    rows = hidden(ROWS[:1200], ["stance", "score"])
    found = fit(rows, "score", ppci.Coefficients(["x1"]), "stance", covariates=["stance"], folds=2)
    assert errors_in_se(found, np.polyfit(POPULATION.x1, POPULATION.score, 1)).max() < 3


def test_a_centre_that_only_labels_can_tell_is_named():
    rows = hidden(ROWS[:2000], ["tone"])
    crossed, alone, chosen = (
        fit(rows, "score", ppci.Coefficients(terms), "tone")
        for terms in ("flag * center(tone)", "flag + poly(tone, 2)", "flag * I(tone - 1)")
    )
    assert "'center(tone)'" in crossed.warnings[0]
    assert not alone.warnings and "the knots of" in str(alone)
    assert "the knots of" not in str(chosen)


def test_many_numeric_codes_are_imputed_as_codes():
    rows = ROWS.assign(code=(5 * ROWS.x1.clip(-2, 2)).round() + 30 * ROWS.flag)
    rows = hidden(rows.assign(code_hat=rows.code + ROWS.x2), ["code"], 0.4)
    whole = fit(
        rows.assign(code=(rows.code_hat - ROWS.x2).round()), "score", ppci.Coefficients("C(code)")
    )
    found = fit(rows, "score", ppci.Coefficients("C(code)"), "code", covariates=[])
    assert len(found.table) == 42
    assert errors_in_se(found, whole.table.estimate).max() < 3.5


def test_an_outcome_may_have_new_values_in_the_second_table():
    first, second = ROWS[:500].assign(count=ROWS["count"].clip(upper=1)), ROWS[500:3000]
    estimand = ppci.Coefficients(["stance"], "poisson")
    apart = fit(first, "count", estimand, "stance", unlabeled=second.drop(columns="stance"))
    assert apart.n_unlabeled == 2500 and np.isfinite(apart.ci).all()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_effect_in_a_second_table_alone():
    options = {"unlabeled": ROWS[600:3000].drop(columns="stance"), "target": "unlabeled"}
    found = fit(
        ROWS[:600], "score", ppci.ATE("stance"), "stance", covariates=CONFOUNDERS, **options
    )
    assert errors_in_se(found, [0.8]) < 3
