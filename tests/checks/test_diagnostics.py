"""Each diagnostic against a literal calculation or a known truth."""

import numpy as np
import pytest

import ppci_nb as ppci
from ppci_nb.checks import samples
from ppci_nb.options import OPTIONS
from ppci_nb.report.result import result_of
from tests.report.studies import (
    COVARIATES,
    answer,
    checks,
    dosed,
    fit,
    observed,
    people,
    words,
)

DEFAULTS = {name: option.default for name, option in OPTIONS.items()}


def test_balance_weights_and_fit_match_literal_formulas():
    rng = np.random.default_rng(0)
    data = observed().assign(w=rng.uniform(0.5, 2, 600))
    other = people(1500, shift=0.3).assign(w=rng.uniform(0.5, 2, 1500))
    found = answer(data, other, weights="w", target=0.25)
    shown, replicate = result_of(found, DEFAULTS).diagnostics, found.findings[0].replicates[0]
    share, weight = data.w / data.w.sum(), data.w / data.w.sum() * np.abs(replicate.residual_weight)
    scales = {feature.label: feature.scale for feature in found.design.study.layout.features}
    for arm in (0, 1):
        inside, name = data.d == arm, f"d = {arm}"
        for column in COVARIATES:
            target = 0.25 * share @ data[column] + 0.75 * np.average(other[column], weights=other.w)
            gap = (data[column][inside] - target) / scales[column]
            expected = [np.average(gap, weights=share[inside]), weight[inside] @ gap]
            assert shown["balance"].loc[name].loc[column].tolist() == pytest.approx(expected)
        own = weight[inside]
        expected = [inside.sum(), own.sum() ** 2 / (own @ own), own.max() / own.sum()]
        assert shown["weights"].loc[name].tolist() == pytest.approx(expected)
    total = share @ (data.y - share @ data.y) ** 2
    assert shown["r2"] == pytest.approx(1 - share @ (data.y - replicate.fitted) ** 2 / total)


@pytest.mark.parametrize(
    "estimand",
    [
        ppci.ATE("d"),
        ppci.ATT("d"),
        ppci.APE("d", policy=lambda rows: (rows.c > 0) * 1, baseline=lambda rows: (rows.b > 0) * 1),
    ],
)
def test_unpenalised_weights_balance_their_own_rows_exactly(estimand):
    exact = ppci.Riesz("linear", penalty=0.0)
    result = fit(observed(), estimand=estimand, riesz=exact, folds=1)
    balance = result.diagnostics["balance"].abs().max()
    assert balance.before > 0.1
    assert balance.after < 1e-5
    for title in ("Balance", "Regression", "Stability"):
        assert checks(result)[title]["verdict"] == "note"
    assert "folds=1 holds none out" in words(result)


@pytest.mark.parametrize("estimand", [ppci.AME("d"), ppci.AME("d", 0.1), ppci.Shift("d", 0.2)])
def test_a_dose_starts_out_of_balance_by_its_correlation(estimand):
    data = dosed(2000)
    balance = fit(data, estimand=estimand).diagnostics["balance"].loc["across d"]
    assert balance.before.to_numpy() == pytest.approx(data[COVARIATES].corrwith(data.d), abs=0.01)
    assert balance.after.abs().max() < 0.05


def test_weights_of_the_wrong_sign_lower_the_effective_size():
    exact = ppci.Riesz("linear", "squared", penalty=0.0)
    options = {"estimand": ppci.Mean(), "covariates": ["a"], "target": "unlabeled", "folds": 1}
    result = fit(observed(), people(5000, shift=1.5), riesz=exact, **options)
    # The weights are 1 + 1.5 a, whose mean square is 1 + 1.5².
    assert result.diagnostics["effective_sample_size"] == pytest.approx(600 / 3.25, rel=0.15)
    effective = result.diagnostics["effective_sample_size"]
    assert f"{effective:.0f} effective" in checks(result)["Sample size"]["finding"]


def test_the_share_outside_the_support_is_the_true_one():
    data = observed(4000, treated=lambda rows, u: (u < 0.5) & (rows.b < 0.6745))
    outside = fit(data, loss="squared").diagnostics["overlap"].outside
    assert outside.tolist() == pytest.approx([0, 0.25], abs=0.04)


def test_influence_foretells_the_estimate_without_the_row():
    data = observed(2000)
    data.loc[5, "y"] += 40
    result = fit(data, folds=1)
    top = result.diagnostics["influential_rows"].iloc[0]
    assert top.row == 5
    assert result.estimate - fit(data.drop(5), folds=1).estimate == pytest.approx(top.pull, rel=0.1)


def compare(data, other, **options):
    """The test of the two samples alone, with no fit."""
    from types import SimpleNamespace

    from ppci_nb.analysis import prepare

    design = prepare(data, unlabeled=other, outcome="y", estimand=ppci.Mean(), **options).designs[0]
    return samples.distil(SimpleNamespace(design=design))


@pytest.mark.parametrize("kind", ["skewed and rare", "many columns", "weights", "clusters"])
def test_equal_populations_seldom_differ(kind):
    def draw(rng, size, start):
        rows = people(size, rng.integers(2**31))
        if kind == "skewed and rare":
            return rows.assign(a=np.exp(1.5 * rows.a), b=rows.b > 2.2)
        if kind == "many columns":
            return rows.join(type(rows)(rng.normal(size=(size, 40))).add_prefix("x"))
        if kind == "weights":
            return rows.assign(w=rng.lognormal(0, 1.2, size))
        cluster = np.arange(size) % 30
        return rows.assign(a=rows.a + 2 * rng.normal(size=30)[cluster], k=start + cluster)

    options = {"weights": {"weights": "w"}, "clusters": {"cluster": "k"}}.get(kind, {})
    rng, differ = np.random.default_rng(1), 0
    for _ in range(40):
        data = draw(rng, 300, 0).assign(y=rng.normal(size=300))
        differ += compare(data, draw(rng, 1200, 100), **options)["differ"]
    assert differ <= 2


def test_a_change_of_mean_or_of_spread_is_found_and_is_no_warning():
    moved = fit(observed(), people(3000, shift=0.3))
    assert "most in a, which is 0.3" in words(moved) or "most in a, which is 0.2" in words(moved)
    assert moved.diagnostics["samples"].loc["a", "unlabeled_mean"] == pytest.approx(
        people(3000, shift=0.3).a.mean()
    )
    narrowed = fit(observed(), people(3000).assign(b=lambda rows: 0.7 * rows.b))
    assert "most in the spread of b" in words(narrowed)
    for result in (moved, narrowed):
        assert result.diagnostics["gain"] is None
        assert "no gain in precision to quote" in words(result)
        assert not result.warnings


def test_the_gain_is_that_over_a_fit_of_the_labels_alone():
    data = observed(2000)
    result = fit(data, people(20_000))
    assert result.diagnostics["gain"] == pytest.approx((fit(data).se / result.se) ** 2, rel=0.1)
    assert f"{1 - result.diagnostics['gain'] ** -0.5:.0%} narrower" in words(result)
    assert sum(result.diagnostics["variance_parts"].values()) == pytest.approx(
        result.se**2, rel=0.05
    )


def test_no_gain_is_said_plainly():
    assert "Next to nothing" in words(fit(observed(varying=0), people(3000)))
    assert "play no part" in words(fit(observed(), people(3000), target="labeled"))
    assert "wider than labels alone" in words(fit(observed(), people(150), target="unlabeled"))
    assert "unlabeled rows bought" not in words(fit(observed()))


def test_the_calibration_ratio_is_shown_for_the_target_law():
    result = fit(observed(), observed(2000).drop(columns="y"), method="tmle-target-law")
    assert f"L/D is {result.diagnostics['calibration_ratio']:.2f}" in words(result)
    assert fit(observed()).diagnostics["calibration_ratio"] is None
