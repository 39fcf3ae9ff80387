"""What cannot be estimated is refused, with the term or the option at fault."""

import numpy as np
import pytest

import ppci_nb as ppci
from tests.estimands.coded import SEEN, coded, fit, hidden

WHOLE = coded(1500)
ROWS = hidden(WHOLE, ["event", "score"])
IS_LABELED = ROWS.event.notna()


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (WHOLE.event, r"Separation: the term 'extra'"),
        (WHOLE.event * (WHOLE.x2 > 1), r"Separation: the term 'extra'"),
        (2 * ROWS.x1 - ROWS.flag, r"'extra' is collinear with 'x1' and 'flag'"),
        (np.where(IS_LABELED, 3, ROWS.x1), r"'extra' is constant in the labeled rows"),
        (ROWS.region.where(IS_LABELED | (ROWS.x2 < 1), "east"), r"(?s)(?=.*extra)(?=.*east)"),
        (ROWS.x1.where(ROWS.x2 < 2) ** 2, r"'extra' is in a term, but has 33 missing values"),
    ],
)
def test_a_term_with_no_coefficient_is_named(extra, message):
    estimand = ppci.Coefficients([*SEEN, "extra"], "logistic")
    with pytest.raises(ppci.InputError, match=message):
        fit(ROWS.assign(extra=extra), "event", estimand, "event")


def test_a_level_whose_counts_are_all_zero_is_separation():
    rows = WHOLE.assign(count=WHOLE["count"] * (WHOLE.region != "west"))
    with pytest.raises(ppci.InputError, match=r"Separation.*west"):
        fit(rows, "count", ppci.Coefficients(["x1", "region"], "poisson"))


def test_a_level_with_a_few_labels_warns_by_name():
    is_rare = (np.arange(len(ROWS)) < 12) | ~IS_LABELED & (ROWS.x2 > 1.8)
    found = fit(ROWS.assign(rare=1 * is_rare), "score", ppci.Coefficients(["x1", "rare"]), "score")
    assert any("'rare'" in warning for warning in found.warnings)


@pytest.mark.parametrize(
    ("outcome", "estimand", "options", "message"),
    [
        ("score", ppci.Coefficients(SEEN, "logistic"), {}, "from 0 to 1"),
        ("score", ppci.Coefficients(SEEN, "poisson"), {}, "zero or more"),
        ("score", ppci.Coefficients(["score"]), {}, "both the outcome and a term"),
        ("score", ppci.Coefficients(SEEN), {"folds": 1}, "folds=1"),
        ("score", ppci.Coefficients(SEEN), {"per": "count"}, "per="),
        ("topic", ppci.Quantile(), {}, "no quantiles"),
        ("score", ppci.Coefficients(SEEN), {"predictions": {"tone": "tone_hat"}}, "of 'tone'"),
        ("score", ppci.Coefficients(["score_hat"]), {"predictions": "score_hat"}, "own right"),
    ],
)
def test_an_unsupported_call_says_why(outcome, estimand, options, message):
    with pytest.raises(ppci.InputError, match=message):
        fit(ROWS, outcome, estimand, **options)


def test_a_refusal_leaves_the_table_as_it_was():
    rows = ROWS.assign(extra=WHOLE.event)
    before = rows.copy()
    with pytest.raises(ppci.InputError):
        fit(rows, "event", ppci.Coefficients(["extra"], "logistic"), "event")
    assert rows.equals(before)


@pytest.mark.parametrize("estimand", [ppci.Coefficients(["stance"]), ppci.ATE("stance")])
@pytest.mark.parametrize(("row", "table"), [(0, "the labeled table"), (700, "the unlabeled table")])
def test_a_gap_in_the_outcome_is_blamed_on_its_own_table(estimand, row, table):
    rows = WHOLE.assign(score=WHOLE.score.drop(row))
    second = rows[400:].drop(columns="stance")
    with pytest.raises(ppci.InputError, match=f"'score' of {table}"):
        fit(rows[:400], "score", estimand, "stance", unlabeled=second, folds=2)


def test_a_predicted_column_that_never_varies_is_named():
    rows = hidden(WHOLE.assign(tone=0.0), ["tone"])
    with pytest.raises(ppci.InputError, match="Column 'tone' is constant"):
        fit(rows, "score", ppci.ATE("stance"), "tone", covariates=["x1", "tone"])


def test_a_predicted_class_that_has_no_labels_warns_once():
    rows = WHOLE.assign(topic=WHOLE.topic.where(IS_LABELED))
    rows["topic_hat"] = rows.topic_hat.where(IS_LABELED | (rows.useless < 1), "arts")
    warnings = fit(rows, "score", ppci.Coefficients(["topic"]), "topic").warnings
    assert sum("class that no labeled row has" in warning for warning in warnings) == 1
    assert not any("exactly" in warning for warning in warnings)
