"""Quantiles and their differences, against order statistics and known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ppci_nb as ppci
from tests.estimands.coded import SEEN, coded, errors_in_se, fit, hidden

ROWS, LEVELS = coded(4000), [0.25, 0.5, 0.9]


def quantiles(values, levels=LEVELS, **options):
    return np.quantile(values, levels, method="inverted_cdf", **options)


def test_with_every_label_it_is_the_sample_quantile_and_the_binomial_interval():
    rows = ROWS[:999]
    table, ordered = fit(rows, "score", ppci.Quantile(LEVELS)).table, np.sort(rows.score)
    assert list(table["at"]) == LEVELS
    np.testing.assert_allclose(table.estimate, quantiles(rows.score))
    for level, row in zip(LEVELS, table.itertuples(), strict=True):
        exact = stats.quantile_test(rows.score, p=level).confidence_interval()
        places = np.searchsorted(ordered, [[row.low, row.high], exact])
        assert np.abs(np.diff(places, axis=0)).max() <= 2


def test_weights_give_the_weighted_quantile():
    rows = ROWS.assign(w=np.exp(0.5 * ROWS.x1))
    found = fit(rows, "score", ppci.Quantile(LEVELS), weights="w")
    assert errors_in_se(found, quantiles(rows.score, weights=rows.w)).max() < 0.2


def test_it_follows_an_increasing_transform():
    rows, estimand = hidden(ROWS, ["score"]), ppci.Quantile([0.3, 0.8])
    plain, moved = (
        fit(own, "score", estimand, "score").table[["estimate", "low", "high"]]
        for own in (rows, rows.assign(score=np.exp(rows.score)))
    )
    np.testing.assert_allclose(np.exp(plain), moved)


def test_biased_predictions_narrow_it_and_leave_no_bias():
    found = fit(hidden(ROWS, ["score"]), "score", ppci.Quantile(LEVELS), "score")
    rivals = found.diagnostics["comparison"]
    assert errors_in_se(found, quantiles(ROWS.score)).max() < 3
    assert np.mean(rivals.se / rivals.labels_alone_se) < 0.85
    np.testing.assert_allclose(rivals.predictions_as_true, quantiles(ROWS.score_hat), atol=0.01)


def test_a_quantile_inside_a_mass_at_zero_is_zero_with_no_warning():
    found = fit(hidden(ROWS, ["spend"]), "spend", ppci.Quantile([0.2, 0.8]), "spend")
    assert (found.estimate, *found.ci) == (0, 0, 0)
    assert found.table.low[1] < quantiles(ROWS.spend, 0.8) < found.table.high[1]
    assert "tied" in found._repr_html_()


def test_at_the_edge_between_two_values_the_interval_has_both():
    rows = pd.DataFrame({"y": np.repeat([1.0, 2.0, 5.0, 9.0], [100, 105, 95, 100])})
    assert fit(rows, "y", ppci.Quantile(0.5), covariates=[]).ci == (2, 5)


def test_an_effect_is_between_the_arms_quantiles_without_confounding():
    estimand = ppci.Quantile([0.25, 0.75], "stance")
    found = fit(ROWS, "score", estimand, covariates=[*SEEN, "topic", "tone"])
    one, zero = (quantiles(coded(300_000, 9, stance=arm).score, estimand.q) for arm in (1, 0))
    assert errors_in_se(found, np.concatenate([one - zero, one, zero])).max() < 3
    crude = np.diff([quantiles(rows.score, 0.25) for _, rows in ROWS.groupby("stance")])[0]
    assert crude > found.ci[1] + 3 * found.se


def test_each_group_has_its_own_quantile():
    rows = ROWS.assign(score=ROWS.score + 5 * (ROWS.region == "west"))
    found = fit(hidden(rows, ["score"]), "score", ppci.Quantile(0.5), "score", by="region")
    truth = [rows.score.median(), *rows.groupby("region").score.median()]
    assert errors_in_se(found, truth).max() < 3
    assert not found.warnings


def test_it_is_for_the_target_and_not_the_labeled_rows():
    others = coded(4000, 3, shift=0.6)
    options = {"unlabeled": others.drop(columns="score"), "target": "unlabeled"}
    found = fit(ROWS[:1000], "score", ppci.Quantile(0.5), **options)
    assert errors_in_se(found, [others.score.median()]) < 3
    assert errors_in_se(found, [ROWS.score.median()]) > 4


def test_a_level_beyond_the_labels_has_an_open_end_and_warns():
    found = fit(ROWS[:100], "score", ppci.Quantile(0.99))
    assert found.ci[1] == np.inf
    assert "both ends" in " ".join(found.warnings)
    with pytest.warns(ppci.PPCIWarning, match="no end"):
        found.combine(lambda t: 2 * t[0])
    with pytest.raises(ppci.InputError, match="Too few labeled rows"):
        found.plan()


@pytest.mark.parametrize("q", [0, 1, 50, np.nan, "median", [], [0.5, 0.5]])
def test_a_bad_level_is_refused(q):
    with pytest.raises(ppci.InputError, match=r"^q "):
        ppci.Quantile(q)
