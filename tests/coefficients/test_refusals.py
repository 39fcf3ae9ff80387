"""What cannot be estimated is refused, with the term or the option at fault."""

import numpy as np
import pytest

import ppci_nb as ppci
from tests.coefficients.coded import SEEN, coded, fit, hidden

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
        (ROWS.x1.where(ROWS.x2 < 2) ** 2, r"'extra' is in a term, but has 33 gaps"),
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
        ("topic", ppci.Coefficients(SEEN), {}, "has the classes"),
        ("score", ppci.Coefficients(["score"]), {}, "both the outcome and a term"),
        ("score", ppci.Coefficients(SEEN), {"method": "tmle"}, "method='tmle'"),
        ("score", ppci.Coefficients(SEEN), {"regression": "bayes"}, "regression='bayes'"),
        ("score", ppci.Coefficients(SEEN), {"folds": 1}, "folds=1"),
        ("score", ppci.Coefficients(SEEN), {"per": "count"}, "per="),
        (["score", "event"], ppci.Quantile(), {}, "one outcome"),
        ("topic", ppci.Quantile(), {}, "no quantiles"),
        ("score", ppci.Coefficients(SEEN), {"predictions": {"tone": "tone_hat"}}, "of 'tone'"),
        ("score", ppci.Coefficients(["score_hat"]), {"predictions": "score_hat"}, "own right"),
        ("score", ppci.Quantile(0.5, "stance"), {"predictions": {"stance": "x1"}}, "outcome only"),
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
