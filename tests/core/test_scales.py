"""Arm means, ratios and ratio metrics, against the textbook formulas."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq

import ppci_nb as ppci
from ppci_nb.core.inflation import inflation
from ppci_nb.core.ratios import Fieller
from tests.core.plugins import KnownRegression
from tests.core.trial import fit, hidden, trial, unadjusted

Z = stats.norm.ppf(0.975)
ROWS = trial()


def arms(rows, name):
    """Each arm's mean and its variance, the treated first."""
    by_arm = rows.groupby("d")[name]
    return by_arm.mean().to_numpy()[::-1], (by_arm.var(ddof=0) / by_arm.size()).to_numpy()[::-1]


def test_an_effect_is_followed_by_each_arms_mean():
    result, (means, variances) = unadjusted(ROWS, "score", ppci.ATE("d")), arms(ROWS, "score")
    table, mix = result.table, np.array([[1, -1], [1, 0], [0, 1]])
    assert " ".join(table.columns[:9]) == "outcome group term at estimate se low high p_value"
    assert list(table.term) == ["1 vs 0", "mean at d = 1", "mean at d = 0"]
    assert (table.estimate[0], table.se[0]) == (result.estimate, result.se)
    np.testing.assert_allclose(table.estimate, mix @ means, rtol=1e-3)
    np.testing.assert_allclose(result.covariance, mix * variances @ mix.T, rtol=0.01, atol=1e-6)
    assert (table.simultaneous_low < table.low).all()
    assert result.groups is None


@pytest.mark.parametrize("method", ["ee", "tmle"])
@pytest.mark.parametrize("scale", ["ratio", "lift", "odds-ratio"])
def test_ratios_have_the_intervals_of_katz_and_woolf(scale, method):
    events, sizes = (ROWS.groupby("d").event.agg(f).to_numpy()[::-1] for f in ("sum", "size"))
    compared, variance = events / sizes, np.sum(1 / events - 1 / sizes)
    if scale == "odds-ratio":
        compared, variance = events / (sizes - events), np.sum(1 / events + 1 / (sizes - events))
    log, shift = np.log(compared[0] / compared[1]), -1.0 * (scale == "lift")
    result = unadjusted(ROWS, "event", ppci.ATE("d", scale=scale), method=method)
    expected = np.exp(log + np.array([0, -Z, Z]) * np.sqrt(variance)) + shift
    np.testing.assert_allclose([result.estimate, *result.ci], expected, atol=3e-3)
    assert stats.norm.isf(result.p_value / 2) == pytest.approx(log / np.sqrt(variance), rel=0.01)
    assert ("against zero" if scale == "lift" else "against one") in str(result)


def test_fiellers_set_is_what_its_test_does_not_reject():
    rng, grid, kinds = np.random.default_rng(0), np.linspace(-40, 40, 801), set()
    for _ in range(60):
        root = rng.normal(size=(3, 2))
        ratio = Fieller(rng.normal(0, 3, 2), root.T @ root)
        pieces = ratio.confidence_set(Z)
        kinds.add((len(pieces), bool(np.isfinite(pieces).all())))
        for value in grid:
            errors = root @ [1, -value]
            kept = (ratio.parts @ [1, -value]) ** 2 <= Z**2 * errors @ errors
            assert kept == any(low <= value <= high for low, high in pieces)
    assert kinds == {(1, True), (1, False), (2, False)}


def test_a_denominator_near_zero_gives_an_unbounded_interval_and_says_why():
    result = unadjusted(ROWS, "score", ppci.ATE("d", scale="ratio"))
    assert result.ci == (-np.inf, np.inf)
    assert any("denominator may be zero" in warning for warning in result.warnings)
    (_, below), (above, _) = result.diagnostics["fieller_sets"][0]
    assert below < 1 < above
    assert result.p_value == pytest.approx(unadjusted(ROWS, "score", ppci.ATE("d")).p_value, 1e-6)
    assert result.to_dict()["ci"] == [None, None]
    for follow_up in (result.sensitivity, result.plan):
        with pytest.raises(ppci.InputError, match="too near zero"):
            follow_up()
    assert "<img" in result.to_html()


def test_a_denominator_a_few_errors_from_zero_gets_fiellers_bounded_interval():
    rows = ROWS.assign(score=ROWS.score - ROWS.score[ROWS.d == 0].mean() + 0.2)
    result, (means, variances) = (
        unadjusted(rows, "score", ppci.ATE("d", scale="ratio")),
        arms(rows, "score"),
    )

    def excess(value):
        return (means @ [1, -value]) ** 2 - Z**2 * (variances @ [1, value**2])

    centre = means[0] / means[1]
    np.testing.assert_allclose(
        result.ci, [brentq(excess, 0, centre), brentq(excess, centre, 99)], rtol=0.01
    )
    assert "Fieller" in str(result)


@pytest.mark.parametrize("method", ["ee", "tmle"])
@pytest.mark.parametrize("arm", [0, 1])
def test_an_arm_with_no_events_is_not_known_to_have_none(arm, method):
    rows = ROWS.assign(event=ROWS.event * (ROWS.d != arm))
    result = fit(rows, "event", ppci.ATE("d", scale="ratio"), method=method)
    assert result.table.high[2 - arm] > 2 / (rows.d == arm).sum()
    assert result.ci[1] == np.inf if arm == 0 else 0 < result.ci[1] < 0.05
    assert result.warnings
    assert "<img" in result.to_html()


def test_tmle_keeps_both_risks_in_range_where_the_estimating_equation_does_not():
    rows = ROWS.assign(event=1.0 * (np.arange(len(ROWS)) % 150 == 0))
    rows["x"] = np.where(np.arange(len(rows)) % 2, 2, 0) + ROWS.x / 10
    pool = rows[rows.x > 1].drop(columns="event")
    wrong = KnownRegression(lambda rows: np.where(rows["x"] > 1, 0.01, 0.6))
    flat = ppci.Riesz("linear", "squared", penalty=1e9)
    options = {"unlabeled": pool, "target": "unlabeled", "regression": wrong, "riesz": flat}
    plain, targeted = (
        fit(rows, "event", ppci.ATE("d"), method=m, **options) for m in ("ee", "tmle")
    )
    assert (plain.table.estimate[1:] < 0).all()
    assert any("outside the outcome's range" in warning for warning in plain.warnings)
    assert targeted.table.estimate[1:].between(0, 1, inclusive="neither").all()


@pytest.mark.parametrize("options", [{"bounds": (0, np.inf)}, {}])
def test_on_the_log_link_tmle_rescales_each_arm(options):
    """With constant weights, exp(ε α) is the arm's mean outcome over its mean prediction."""
    estimand = ppci.ATE("d", scale="difference" if options else "ratio")
    flat, guess = ppci.Riesz("linear", "squared", penalty=1e12), np.exp(ROWS.x)
    regression = KnownRegression(lambda rows: np.exp(rows["x"]))
    result = fit(
        ROWS,
        "revenue",
        estimand,
        method="tmle",
        regression=regression,
        riesz=flat,
        folds=1,
        **options,
    )
    expected = arms(ROWS, "revenue")[0] / arms(ROWS.assign(guess=guess), "guess")[0] * guess.mean()
    np.testing.assert_allclose(result.table.estimate[1:], expected, rtol=1e-5)


@pytest.mark.parametrize("cluster", [None, "school"])
def test_a_ratio_metric_has_the_delta_methods_error(cluster):
    result = unadjusted(ROWS, "revenue", ppci.ATE("d"), per="visits", cluster=cluster)
    totals = ROWS.groupby("d")[["revenue", "visits"]].transform("sum")
    rate = totals.revenue / totals.visits
    scores = (2 * ROWS.d - 1) * (ROWS.revenue - rate * ROWS.visits) / totals.visits
    variance = np.sum(scores**2)
    if cluster:
        variance = np.sum(scores.groupby(ROWS.school).sum() ** 2) * 60 / 59
    rates = rate.groupby(ROWS.d).first().to_numpy()[::-1]
    np.testing.assert_allclose(result.table.estimate, [rates[0] - rates[1], *rates], rtol=1e-3)
    assert result.se == pytest.approx(np.sqrt(variance), rel=0.01)
    assert result.table.term[1] == "revenue per visits at d = 1"


def test_a_ratio_metric_with_few_labels_keeps_the_cancelling_of_its_parts():
    rows = trial(4000).assign(revenue=lambda rows: rows.visits * (5 + 0.2 * np.sin(rows.index)))
    result = fit(hidden(rows, ["revenue"], 0.1), "revenue", ppci.Mean(), per="visits")
    assert abs(result.estimate - 5) < 3 * result.se < 0.04


def test_a_policys_two_means_are_those_of_its_arms():
    effect = unadjusted(ROWS, "revenue", ppci.ATE("d")).table.estimate
    policy = unadjusted(
        ROWS, "revenue", ppci.APE("d", 0.25, scale="lift"), cluster="school"
    ).table.estimate
    mixed = 0.25 * effect[1] + 0.75 * effect[2]
    np.testing.assert_allclose(policy, [mixed / effect[2] - 1, mixed, effect[2]], rtol=2e-3)


def test_the_treated_mean_of_an_att_is_the_mean_of_the_treated():
    result = fit(ROWS, "revenue", ppci.ATT("d", scale="ratio"))
    (mean, _), (variance, _) = arms(ROWS, "revenue")
    assert result.table.estimate[1] == pytest.approx(mean, abs=0.1 * np.sqrt(variance))
    assert result.table.se[1] == pytest.approx(np.sqrt(variance), rel=0.05)


def test_widened_errors_give_each_combination_its_variance():
    rng, combinations = np.random.default_rng(0), np.array([[1.0, -1], [1, 0], [0, 1]])
    for _ in range(20):
        root = rng.normal(size=(30, 2))
        wanted = np.sum((root @ combinations.T) ** 2, axis=0) * rng.uniform(1, 1.5, 3)
        errors = root @ inflation(root, combinations, wanted[None]) @ combinations.T
        np.testing.assert_allclose(np.sum(errors**2, axis=0), wanted, rtol=1e-7)


@pytest.mark.parametrize(
    ("outcome", "estimand", "options", "message"),
    [
        ("revenue", ppci.ATE("d", scale="odds-ratio"), {}, "needs an outcome from 0 to 1"),
        ("event", ppci.ATE("d", scale="odds-ratio"), {"per": "visits"}, "has no odds"),
        ("event", ppci.ATE("d", scale="lift"), {"method": "tmle-target-law"}, "no ratios"),
        ("revenue", ppci.AME("score"), {"per": "visits"}, "gives no such means"),
        ("pet", ppci.Mean(), {"per": "visits"}, "holds classes"),
        ("revenue", ppci.Mean(), {"per": "revenue"}, "both the outcome and the denominator"),
        ("score", ppci.Mean(), {"bounds": (0, np.inf)}, "outside bounds"),
    ],
)
def test_what_is_not_supported_is_refused_with_the_reason(outcome, estimand, options, message):
    with pytest.raises(ppci.InputError, match=message):
        fit(ROWS, outcome, estimand, **options)


def test_a_misspelt_scale_is_refused():
    with pytest.raises(ppci.InputError, match="Did you mean 'odds-ratio'"):
        ppci.ATE("d", scale="odds ratio")
