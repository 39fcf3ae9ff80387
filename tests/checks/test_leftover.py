"""The check for patterns that both models miss."""

import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from tests.core.confounding import ate, many_pairs, numbered, predicted, study, words

pytestmark = pytest.mark.filterwarnings("ignore::ppci_nb.PPCIWarning")
RIGID = {"outcome": "y", "regression": "linear", "riesz": "linear"}


def curved(seed, size=2000, confounded=True):
    """The effect is 1. Means balance between the arms, and spreads do not."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.uniform(-2, 2, (size, 2)), columns=["a", "b"])
    rows["d"] = rng.binomial(1, 0.25 + confounded * rows.a**2 / 8)
    return rows.assign(y=rows.d + rows.a**2 + rows.b + rng.normal(size=size))


def warns(result):
    return any("misses a curve" in warning for warning in result.warnings)


@pytest.mark.parametrize("size", [2000, 20_000])
@pytest.mark.parametrize("estimand", [ppci.ATE("d"), ppci.ATT("d")], ids=["ate", "att"])
def test_it_finds_the_bias_of_two_linear_models(estimand, size):
    result = ppci.estimate(curved(0, size), estimand=estimand, **RIGID)
    assert warns(result)
    assert result.diagnostics["leftover_bias"] == pytest.approx(result.estimate - 1, rel=0.3)


def test_it_finds_the_bias_of_a_slope():
    rng = np.random.default_rng(0)
    a = rng.uniform(-2, 2, 3000)
    d = a**2 + rng.normal(size=3000)
    rows = pd.DataFrame({"a": a, "d": d, "y": d - a**2 + rng.normal(size=3000)})
    result = ppci.estimate(rows, estimand=ppci.AME("d"), **RIGID)
    assert warns(result)
    assert result.diagnostics["leftover_bias"] == pytest.approx(result.estimate - 1, rel=0.3)


def test_it_finds_the_bias_of_a_mean_carried_to_a_narrower_target():
    rng = np.random.default_rng(0)
    rows = curved(0).drop(columns="d")
    target = pd.DataFrame(rng.uniform(-1, 1, (3000, 2)), columns=["a", "b"])
    result = ppci.estimate(rows, target, estimand=ppci.Mean(), target="unlabeled", **RIGID)
    assert warns(result)
    assert result.diagnostics["leftover_bias"] > 0.5


@pytest.mark.parametrize(("riesz", "confounded"), [("linear", False), ("polynomial", True)])
def test_it_is_quiet_when_the_weights_are_right(riesz, confounded):
    options = RIGID | {"estimand": ppci.ATE("d"), "riesz": riesz}
    fits = [ppci.estimate(curved(seed, 600, confounded), **options) for seed in range(20)]
    assert sum(map(warns, fits)) <= 1


def by_levels(rng):
    level = rng.integers(300, size=9000)
    return study(rng, {"k": words(level)}, rng.normal(size=300)[level]), {}


def by_pairs(rng):
    x = rng.normal(size=(8000, 14))
    return study(rng, numbered(x), many_pairs(rng, x)), {}


def by_a_wave(rng):
    x = rng.uniform(-1, 1, (5000, 3))
    return study(rng, numbered(x), 1.4 * np.cos(4 * np.pi * x[:, 1])), {}


def by_a_curve_with_predictions(rng):
    x = rng.uniform(-2, 2, (6000, 2))
    rows = study(rng, numbered(x), x[:, 0] ** 2 - 4 / 3)
    return predicted(rng, rows, rows.index < 700), {"predictions": "p"}


def flags(result):
    return [warning for warning in result.warnings if "The regression misses" in warning]


@pytest.mark.parametrize(
    ("design", "named"),
    [
        (by_levels, "levels of a category"),
        (by_pairs, "curve"),
        (by_a_wave, "a curve in"),
        (by_a_curve_with_predictions, "a curve in"),
    ],
)
def test_it_finds_the_bias_from_each_kind_of_pattern(design, named):
    rows, options = design(np.random.default_rng(501))
    result = ate(rows, regression="linear", riesz="linear", **options)
    (warning,) = flags(result)
    assert named in warning
    assert result.diagnostics["leftover_bias"] == pytest.approx(result.estimate - 1, rel=0.3)


@pytest.mark.parametrize("design", [by_levels, by_pairs, by_a_wave, by_a_curve_with_predictions])
def test_it_is_quiet_when_the_defaults_have_adjusted_for_the_pattern(design):
    rows, options = design(np.random.default_rng(501))
    result = ate(rows, **options)
    assert result.estimate == pytest.approx(1, abs=3 * result.se)
    assert not flags(result)


@pytest.mark.parametrize("learner", ["linear", "auto"])
@pytest.mark.parametrize("tails", ["outcome", "covariates"])
def test_it_is_quiet_on_sound_designs_with_heavy_tails(tails, learner):
    for seed in range(502, 507):
        rng = np.random.default_rng(seed)
        x = rng.standard_t(2.5, (1000, 4)) if tails == "covariates" else rng.normal(size=(1000, 4))
        rows = study(rng, numbered(x), x[:, 0] + x[:, 1], pull=0.2)
        if tails == "outcome":
            rows["y"] += rng.lognormal(0, 1.8, 1000)
        assert not flags(ate(rows, regression=learner, riesz=learner)), seed


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_outcome_s_units_do_not_matter(unit):
    rows, options = curved(0), RIGID | {"estimand": ppci.ATE("d")}
    plain, scaled = (ppci.estimate(rows.assign(y=rows.y * k), **options) for k in (1, unit))
    expected = unit * plain.diagnostics["leftover_bias"]
    assert warns(scaled)
    assert scaled.diagnostics["leftover_bias"] == pytest.approx(expected, rel=1e-3, abs=0)


def test_a_user_s_regression_is_compared_with_the_default_one():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(500, 4)), columns=list("abce"))
    bump = np.exp(-((rows.a + rows.b) ** 2))
    rows["d"] = rng.binomial(1, 0.4 + 0.2 * bump)
    rows["y"] = rows.d + 4 * bump + rng.normal(size=500) / 2
    result = ppci.estimate(rows, estimand=ppci.ATE("d"), **RIGID)
    assert "The regression misses a pattern" in result.warnings[0]
    assert result.diagnostics["leftover_bias"] == pytest.approx(result.estimate - 1, rel=0.3)
    plain = rows.assign(y=rows.y - 4 * bump + rows.a)
    assert not ppci.estimate(plain, estimand=ppci.ATE("d"), **RIGID).warnings


def test_the_comparison_finds_a_shape_that_the_probes_do_not():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(800, 20))).add_prefix("x")
    inside = 1 * (rows.x0**2 + rows.x1**2 + rows.x2**2 < 2.4)
    rows["d"] = rng.binomial(1, 0.4 + 0.2 * inside)
    rows["y"] = rows.d + 2 * inside + rng.normal(size=800)
    result = ppci.estimate(rows, estimand=ppci.ATE("d"), **RIGID)
    assert result.ci[0] > 1 and "The regression misses a pattern" in result.warnings[0]
