import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import lognorm, norm, uniform
from sklearn.tree import DecisionTreeRegressor

import ppci_nb as ppci
from tests.core.plugins import KnownRegression, headline
from tests.estimands.worlds import assert_exact, assert_near, draw, fit, warninged

DEFAULTS = {"regression": "auto", "riesz": "auto"}
TREE = DecisionTreeRegressor(min_samples_leaf=10)


def curved(size, binary=False):
    rng = np.random.default_rng(5)
    x = rng.normal(size=size)
    d = x / 2 + rng.normal(size=size)
    if binary:
        chance = expit(d + x - 1)
        return pd.DataFrame({"x": x, "d": 10 * d, "y": rng.random(size) < chance}), chance
    return pd.DataFrame({"x": x, "d": 10 * d, "y": np.sin(d) + x + rng.normal(size=size) / 2}), d


@pytest.mark.parametrize("step", [None, 0.5])
def test_the_slope_is_per_unit_of_the_dose_over_both_tables(step):
    data, pool = draw("dose"), draw("dose", seed=1).drop(columns="y")
    assert_exact(fit(ppci.AME("d", step), data, pool), 1 + pd.concat([data, pool]).x / 2)


@pytest.mark.parametrize(("method", "binary"), [("ee", False), ("tmle", False), ("tmle", True)])
def test_the_default_learners_slopes_are_the_limit_of_differences(method, binary):
    data, known = curved(600, binary)
    exact, stepped = (
        fit(ppci.AME("d", step), data, method=method, **DEFAULTS) for step in (None, 1e-3)
    )
    np.testing.assert_allclose(headline(exact), headline(stepped), rtol=1e-4)
    assert_near(exact, np.mean(known * (1 - known) if binary else np.cos(known)) / 10, 0.005)
    assert not exact.design.question.notes


def test_trees_get_one_stated_step():
    data, d = curved(2000)
    found = fit(ppci.AME("d"), data, regression=TREE)
    step = data.d.std(ddof=0) / 5
    assert any(f"±{step:.4g} in d" in note for note in found.notes)
    stated = fit(ppci.AME("d", step), data, regression=TREE)
    np.testing.assert_allclose(headline(found), headline(stated))
    assert_near(found, np.cos(d).mean() / 10, most_se=0.005)


def test_on_whole_numbers_the_step_crosses_the_splits_of_trees():
    data = draw("dose", 1500).assign(d=lambda rows: rows.d.round(), y=lambda rows: rows.d)
    found = fit(ppci.AME("d"), data, regression=TREE)
    assert any("±1 in d" in note for note in found.notes)
    assert found.replicates[0].alternatives["plug-in"] == pytest.approx(1, abs=0.05)
    assert not warninged(found, "too small")


@pytest.mark.parametrize(
    ("estimand", "whole"),
    [(ppci.AME("d", 1e-4), False), (ppci.AME("d", 0.4), True), (ppci.Shift("d", 0.3), True)],
)
def test_a_step_that_trees_cannot_see_is_warninged(estimand, whole):
    data = draw("dose").assign(d=lambda rows: rows.d.round() if whole else rows.d)
    assert warninged(fit(estimand, data, regression=TREE), "too small")
    assert not warninged(fit(estimand, data), "too small")


def test_a_slope_at_a_pile_of_zero_doses_is_warninged():
    data = draw("dose")
    assert warninged(fit(ppci.AME("d"), data.assign(d=(data.d - 5).clip(0))), "have d = 0, an end")
    assert not warninged(fit(ppci.AME("d"), data), "an end")


@pytest.mark.parametrize("by", [0.5, -1])
def test_a_shift_is_exact_on_a_known_regression(by):
    data = draw("dose")
    found = fit(ppci.Shift("d", by), data)
    assert_exact(found, by * (1 + data.x / 2))
    assert not warninged(found, "outside the range")


def test_a_shift_of_a_curve_with_the_default_learners():
    data, d = curved(1000)
    found = fit(ppci.Shift("d", by=4), data, **DEFAULTS)
    assert_near(found, np.mean(np.sin(d + 0.4) - np.sin(d)), most_se=0.02)


def test_a_shift_out_of_the_data_is_warninged():
    assert warninged(fit(ppci.Shift("d", 6), draw("dose")), "outside the range")


@pytest.mark.parametrize("number", [0, np.nan, np.inf, "1", True])
def test_steps_and_shifts_are_numbers(number):
    for estimand in (ppci.AME, ppci.Shift):
        with pytest.raises(ppci.InputError, match="number"):
            estimand("d", number)


def test_slopes_need_the_dose_in_every_row():
    with pytest.raises(ppci.InputError, match="needs the treatment in the unlabeled"):
        fit(ppci.AME("d"), draw("dose"), draw("dose").drop(columns=["d", "y"]))


def around_five(rows):
    return norm.pdf(rows.d, 5, 1)


@pytest.mark.parametrize(
    ("policy", "mean_dose", "tolerance"),
    [
        (lambda rows: norm.pdf(rows.d, 5.5 + rows.x / 2), lambda rows: 5.5 + rows.x / 2, 1e-6),
        (lambda rows: uniform.pdf(rows.d, 5, 2), lambda rows: 6, 0.02),
        (lambda rows: rows.d.between(6, 7), lambda rows: 6.5, 0.02),
        (lambda rows: lognorm.pdf(rows.d, 0.1, scale=6), lambda rows: 6 * np.exp(0.005), 1e-6),
    ],
)
def test_density_policies_are_integrated_with_no_dose_in_unlabeled_rows(
    policy, mean_dose, tolerance
):
    data, pool = draw("dose", 200), draw("dose", 100, seed=1).drop(columns=["d", "y"])
    both = pd.concat([data, pool])
    found = fit(ppci.APE("d", policy, around_five), data, pool)
    assert_exact(found, (mean_dose(both) - 5) * (1 + both.x / 2), tolerance)


def test_the_weights_of_density_policies_repair_a_wrong_regression():
    data, _ = curved(2000)
    policy, baseline = (lambda rows, at=at: norm.pdf(rows.d, at + 5 * rows.x, 6) for at in (4, -4))
    wrong = KnownRegression(lambda rows: rows.x)
    found = fit(ppci.APE("d", policy, baseline), data, regression=wrong, riesz="auto")
    assert_near(found, 2 * np.sin(0.4) * np.exp(-(0.36 + 0.25) / 2), most_se=0.05)


@pytest.mark.parametrize(
    "policy", [5, "age", "d", lambda rows: rows.d + 1, lambda rows: rows.age / 10, lambda rows: 5]
)
def test_a_deterministic_policy_on_a_dose_is_refused(policy):
    with pytest.raises(ppci.InputError, match=r"no Riesz representer.*Shift\('d'"):
        fit(ppci.APE("d", policy, around_five), draw("dose", 100))


@pytest.mark.parametrize(
    ("policy", "baseline", "message"),
    [
        (around_five, None, "baseline= must be a function"),
        (lambda rows: 2 * around_five(rows), around_five, "integrates to 2"),
        (lambda rows: norm.pdf(rows.d, 5 + rows.x - rows.x.mean()), around_five, "other rows"),
        (around_five, around_five, "agree in every row"),
    ],
)
def test_bad_densities_are_refused(policy, baseline, message):
    with pytest.raises(ppci.InputError, match=message):
        fit(ppci.APE("d", policy, baseline), draw("dose", 100))


def test_a_density_that_leaves_the_data_in_unlabeled_rows_is_warninged():
    estimand = ppci.APE("d", lambda rows: norm.pdf(rows.d, 5 + rows.x, 0.5), around_five)
    pool = draw("dose", 100, seed=1)[["x"]].assign(x=lambda rows: 6 + rows.x / 10)
    assert warninged(fit(estimand, draw("dose", 100)[["x", "d", "y"]], pool), "outside the range")
