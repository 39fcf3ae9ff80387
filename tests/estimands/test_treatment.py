import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from tests.core.plugins import KnownRegression, headline
from tests.estimands.worlds import assert_exact, assert_near, draw, fit, regression

WRONG = KnownRegression(lambda rows: 0.0)


@pytest.mark.parametrize(
    ("levels", "named", "sign"),
    [
        ((False, True), {}, 1),
        ((1, 2), {}, 1),
        (("No", "Yes"), {}, 1),
        (("placebo", "drug"), {}, 1),
        (("b", "a"), {"treated": "a"}, 1),
        (("b", "a"), {"control": "A"}, -1),
        ((0, 1), {"treated": 0, "control": 1}, -1),
    ],
)
def test_two_levels_in_any_spelling(levels, named, sign):
    data = draw("binary")
    spelled = data.assign(d=np.array(levels)[data.d])
    assert_exact(fit(ppci.ATE("d", **named), spelled), sign * (1 + data.x / 2))


@pytest.mark.parametrize("method", ["ee", "tmle", "tmle-target-law"])
def test_two_of_three_arms_are_compared_over_all_rows(method):
    data, pool = draw("three"), draw("three", seed=1).drop(columns="y")
    data["d"], pool["d"] = (np.array(["low", "mid", "high"])[t.d] for t in (data, pool))
    found = fit(ppci.ATE("d", "high", "low"), data, pool, method=method)
    assert_exact(found, 2 + pd.concat([data, pool]).x)
    assert not found.replicates[0].residual_weight[data.d == "mid"].any()


def test_the_weights_alone_find_the_effect_of_two_of_three_arms():
    found = fit(ppci.ATE("d", 2, 1), draw("three", 4000, noise=1), regression=WRONG)
    assert_near(found, 1, most_se=0.2)


@pytest.mark.parametrize(
    ("named", "message"),
    [
        ({}, "do not tell what to compare"),
        ({"treated": "c"}, "levels of the treatment"),
        ({"treated": "a", "control": "A"}, "two different levels"),
    ],
)
def test_an_unclear_comparison_is_refused(named, message):
    data = draw("binary")
    with pytest.raises(ppci.InputError, match=message):
        fit(ppci.ATE("d", **named), data.assign(d=np.array(["a", "b"])[data.d]))


@pytest.mark.parametrize(("target", "kappa"), [("pooled", 0.8), ("unlabeled", 0), (0.25, 0.25)])
def test_the_mean_is_that_of_the_target(target, kappa):
    data, pool = (draw("binary", size, seed=size).drop(columns="d") for size in (400, 100))
    pool["x"] += 0.5
    data["y"] = regression(data, 0)
    found = fit(ppci.Mean(), data, pool.drop(columns="y"), target=target)
    assert_exact(found, kappa * data.y.mean() + (1 - kappa) * regression(pool, 0).mean())


def test_with_no_covariates_the_effect_is_the_difference_in_means():
    data = draw("binary", noise=1)[["d", "y"]]
    arms = data.groupby("d").y
    expected = arms.mean().diff()[1], np.sqrt((arms.var(ddof=0) / arms.size()).sum())
    np.testing.assert_allclose(headline(fit(ppci.ATE("d"), data, folds=1)), expected, rtol=1e-6)
