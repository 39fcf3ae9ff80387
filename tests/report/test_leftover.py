"""The check for curves that both models miss."""

import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci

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
