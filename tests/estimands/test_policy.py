import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ppci_nb as ppci
from tests.core.plugins import KnownRegression, headline
from tests.estimands.worlds import assert_exact, assert_near, draw, fit


def with_rules(rows):
    return rows.assign(older=rows.age > 40, chance=expit(rows.x))


# A policy as it is written, and each row's chance of treatment under it.
BINARY = {
    "level": (1, lambda r: 1),
    "true": (True, lambda r: 1),
    "word": ("yes", lambda r: 1),
    "probability": (0.3, lambda r: 0.3),
    "dict": ({1: 0.3, 0: 0.7}, lambda r: 0.3),
    "column": ("older", lambda r: r.older),
    "column of probabilities": ("Chance", lambda r: r.chance),
    "comparison": (lambda r: r.x > 0, lambda r: r.x > 0),
    "text and boolean": (lambda r: (r.region == "west") & ~r.smoker, None),
    "list": (lambda r: [int(x > 0) for x in r.x], lambda r: r.x > 0),
    "apply": (lambda r: r.apply(lambda row: row.x > 0 and row.age < 50, axis=1), None),
    "one column": (lambda r: r[["x"]] > 0, lambda r: r.x > 0),
    "constant": (lambda r: 0.25, lambda r: 0.25),
    "predict_proba": (lambda r: np.column_stack([1 - r.chance, r.chance]), lambda r: r.chance),
    "assigns": (lambda r: r.pop("x") > 0, lambda r: r.x > 0),
}


@pytest.mark.parametrize("name", BINARY)
def test_policies_as_they_are_written(name):
    policy, chance = BINARY[name]
    data = with_rules(draw("binary"))
    pool = with_rules(draw("binary", 100, seed=1)).drop(columns=["d", "y"])
    both = pd.concat([data, pool], ignore_index=True)
    found = fit(ppci.APE("d", policy), data, pool)
    assert_exact(found, (chance or policy)(both) * (1 + both.x / 2))


def test_treating_everyone_is_the_ate():
    data = draw("binary", noise=1)
    np.testing.assert_allclose(*(headline(fit(e, data)) for e in (ppci.APE("d", 1), ppci.ATE("d"))))


@pytest.mark.parametrize("policy", [lambda r: r.x > 0, lambda r: r.d.where(r.x > 0, 0)])
def test_current_practice_as_the_baseline(policy):
    data, pool = draw("binary"), draw("binary", 100, seed=1).drop(columns="y")
    both = pd.concat([data, pool])
    found = fit(ppci.APE("d", policy, baseline="d"), data, pool)
    assert_exact(found, (policy(both) - both.d) * (1 + both.x / 2))
    assert found.design.question.phrase.endswith("in place of current practice")
    with pytest.raises(ppci.InputError, match="needs the treatment in the unlabeled"):
        fit(ppci.APE("d", policy, baseline="d"), data, pool.drop(columns="d"))


@pytest.mark.parametrize("baseline", [0, 0.5, "d"])
def test_the_default_weights_repair_a_regression_that_misses_the_effect(baseline):
    data = draw("binary", 4000, noise=0.5)
    wrong = KnownRegression(lambda rows: rows.age / 20)
    found = fit(ppci.APE("d", lambda r: r.x > 0, baseline), data, regression=wrong, riesz="auto")
    change = (data.x > 0) - (data.d if baseline == "d" else baseline)
    assert_near(found, np.mean(change * (1 + data.x / 2)), most_se=0.1)


LEVELS = np.array(["none", "low", "high"])
THREE = {
    "level": ("high", lambda r: 2),
    "levels": (lambda r: np.where(r.x > 0, "high", "low"), lambda r: 1 + (r.x > 0)),
    "map": (lambda r: r.smoker.map({True: "LOW", False: "none"}), lambda r: r.smoker),
    "dict": ({"low": 0.5, "high": 0.5}, lambda r: 1.5),
    "dicts": (lambda r: {"high": expit(r.x) / 2, "low": 0.5, "none": expit(-r.x) / 2}, None),
    "frame": (
        lambda r: pd.DataFrame({"high": r.smoker, "none": ~r.smoker}),
        lambda r: 2 * r.smoker,
    ),
}


@pytest.mark.parametrize("name", THREE)
def test_three_levels(name):
    policy, mean_level = THREE[name]
    data = draw("three")
    found = fit(ppci.APE("d", policy, baseline="none"), data.assign(d=LEVELS[data.d]))
    level = mean_level(data) if mean_level else 0.5 + expit(data.x)
    assert_exact(found, level * (1 + data.x / 2))


def test_what_a_policy_reads_is_adjusted_for():
    found = fit(ppci.APE("d", lambda rows: rows.x > 0), draw("binary"), covariates=["age"])
    assert found.design.study.roles.covariates == ("x", "age")


def test_a_table_sorted_by_treatment_with_missing_outcomes_first():
    data = draw("binary", 900).sort_values("d")
    effects = (data.x > 0) * (1 + data.x / 2)
    data.iloc[:250, -2:] = np.nan
    assert_exact(fit(ppci.APE("d", lambda rows: rows.x > 0), data), effects)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (0, "agree in every row"),
        (2, "levels of the treatment"),
        (-0.2, "levels of the treatment"),
        ("smokr", "neither a column nor a level.*Did you mean 'smoker'"),
        ("y", "cannot depend on the outcome"),
        (None, "not None"),
        (np.ones(400), "Put values in a column"),
        ({0: 0.5, 1: 0.2}, "sum to one"),
        (lambda r: r.y > 0, "cannot depend on the outcome"),
        (lambda r: r.income > 0, "failed with AttributeError"),
        (lambda r: r.x, "between 0 and 1"),
        (lambda r: expit(r.x).where(r.x > -2), "no answer for some rows"),
        (lambda r: None, "no answer for some rows"),
        (lambda r: (r.x > 0)[:5], "gave 5 answers"),
        (lambda r: r.x > r.x.median(), "other rows"),
        (lambda r: r.x.rank(pct=True), "other rows"),
        (lambda r: np.random.default_rng().random(len(r)) < 0.5, "at random"),
        (lambda r: np.random.default_rng(0).random(len(r)) < 0.5, "at random"),
        (lambda r: r.iloc[:, 0] > 0, "by their position"),
    ],
)
def test_a_bad_policy_is_refused_with_the_reason(policy, message):
    with pytest.raises(ppci.InputError, match=message):
        fit(ppci.APE("d", policy), draw("binary"))


@pytest.mark.parametrize(
    ("levels", "policy", "baseline", "message"),
    [
        (["a", "b", "c"], "a", None, "do not tell which is the control"),
        (LEVELS, 0.5, "none", "a probability for each level"),
        (["placebo", "a", "b"], lambda r: np.tile([0.2, 0.8, 0], (len(r), 1)), "a", "those names"),
    ],
)
def test_nothing_is_guessed_about_which_level_is_which(levels, policy, baseline, message):
    data = draw("three")
    with pytest.raises(ppci.InputError, match=message):
        fit(ppci.APE("d", policy, baseline), data.assign(d=np.array(levels)[data.d]))
