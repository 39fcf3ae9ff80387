"""Projections, curves and learned rules, against least squares, brute force and known truths."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from sklearn.dummy import DummyRegressor

import ppci_nb as ppci
from ppci_nb.analysis import analyse
from ppci_nb.followups.rules import Search, decide, splits_of

ATE = {"outcome": "y", "estimand": ppci.ATE("d")}
QUICK = {"regression": "linear", "riesz": "linear"}


def study(effect, size=3000, seed=0, confounding=0.6):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.normal(size=size), "z": rng.normal(size=size)})
    rows["region"] = rng.choice(["east", "north", "west"], size)
    rows["d"] = 1 * (rng.random(size) < expit(confounding * rows.x))
    return rows.assign(y=rows.x + rows.d * effect(rows) + rng.normal(size=size))


def linear(rows):
    return 1 + 0.5 * rows.x + (rows.region == "west")


def near(table, truth, widest):
    assert (np.abs(table.estimate - truth) < 3.3 * table.se).all() and table.se.max() < widest


@pytest.mark.parametrize("cluster", [None, "school"])
def test_in_a_trial_it_is_the_regression_with_interactions(cluster):
    rows = study(linear, confounding=0).drop(columns="z").assign(school=np.arange(3000) // 10)
    fit = analyse(rows, covariates=["x", "region"], cluster=cluster, **ATE, **QUICK)
    table = fit.projection(["x", "region"]).table
    theirs = smf.ols("y ~ d * (x + region)", rows).fit(cov_type="HC3")
    terms = ["d:x", "d:region[T.north]", "d:region[T.west]"]
    np.testing.assert_allclose(table.estimate[:3], theirs.params[terms], atol=0.01)
    np.testing.assert_allclose(table.se[:3], theirs.bse[terms], rtol=0.12)
    assert table.term[3] == "Intercept" and table.estimate[3] == pytest.approx(fit.estimate)
    assert table.se[3] == pytest.approx(fit.se, rel=0.03)


@pytest.mark.parametrize("layout", ["all", "missing", "predicted", "two tables", "tmle", "att"])
def test_a_constant_regression_does_no_harm(layout):
    rows, options = study(linear, 6000), {**ATE, "regression": DummyRegressor()}
    if layout in ("missing", "predicted"):
        options["predictions"] = "guess" if layout == "predicted" else None
        rows = rows.assign(y=rows.y[:2000], **({"guess": rows.y} if layout == "predicted" else {}))
    if layout == "two tables":
        rows, options["unlabeled"] = rows[:2000], rows[2000:].drop(columns=["y", "d"])
    options |= {"tmle": {"method": "tmle"}, "att": {"estimand": ppci.ATT("d")}}.get(layout, {})
    found = analyse(rows, **options).projection(["x", "z", "region"])
    near(found.table[:4], [0.5, 0, 0, 1], 0.25)
    assert found.p_value < 1e-6


def test_the_intercept_does_not_inherit_the_bias_of_a_constant_regression():
    rows = study(lambda rows: 1, 2000)
    rows["d"] = np.random.default_rng(1).binomial(1, 0.3 + 0.4 * (rows.x.abs() > 0.7))
    rows["y"] = rows.d + 2 * rows.x.abs() + rows.z
    fit = analyse(rows, covariates=["x"], **ATE, regression=DummyRegressor(), riesz="linear")
    found = fit.projection(["x"])
    assert fit.ci[0] > 1.3
    near(found.table, [0, 1], 0.1)
    assert "pattern that your regression missed" in " ".join(str(found).split())


def test_the_test_keeps_its_size():
    fits = (analyse(study(lambda rows: 1, 500, seed), **ATE) for seed in range(50))
    p_values = np.array([fit.projection().p_value for fit in fits])
    assert np.mean(p_values < 0.05) <= 0.12 and 0.35 < p_values.mean() < 0.68


def test_a_curve_and_its_band():
    rows = study(lambda rows: np.cos(rows.x), 6000)
    found = analyse(rows.assign(x=rows.x[50:]), **ATE, **QUICK).curve("x")
    table = found.table
    assert np.cos(table["at"]).between(table.simultaneous_low, table.simultaneous_high).all()
    assert (table.simultaneous_low < table.low).all() and table.se.max() < 0.12
    assert table["at"].iloc[[0, -1]].tolist() == pytest.approx([-1.64, 1.64], abs=0.1)
    assert found.p_value < 1e-6 and "50 rows in which x is missing" in " ".join(str(found).split())


def test_a_curve_too_rough_for_its_knots_warns():
    fit = analyse(study(lambda rows: np.sin(6 * rows.x), 6000), **ATE, **QUICK)
    with pytest.warns(ppci.PPCIWarning, match="more bends"):
        fit.curve("x")


def test_levels_formulas_gaps_other_rows_and_other_estimands():
    rows = study(linear)
    rows = rows.assign(z=rows.z[300:], w=2 * rows.y, dose=rows.x / 2 + rows.z)
    fit = analyse(rows, outcome=["y", "w"], estimand=ppci.ATE("d"), covariates=["x", "z", "region"])
    near(fit.curve("region").table, [1, 1, 2], 0.1)
    near(fit.projection("x * region", row="w").table[:1], 1, 0.2)
    assert list(fit.projection("z").table.term) == ["z", "z is missing", "Intercept"]
    rows["y"] = rows.dose * (1 + 0.5 * rows.x) + np.random.default_rng(0).normal(size=3000)
    slope = analyse(rows, outcome="y", estimand=ppci.AME("dose"), covariates=["x"])
    near(slope.projection("x").table, [0.5, 1], 0.05)


def test_a_level_that_one_arm_lacks_warns():
    rows = study(linear)
    rows.loc[(rows.d == 0) & (rows.z > 2.2), "region"] = "south"
    with pytest.warns(ppci.PPCIWarning, match="one arm has next to no labeled rows"):
        analyse(rows, **ATE, **QUICK).curve("region")


def test_many_unlabeled_rows_are_sampled_and_that_is_said():
    rows = study(linear, 61_000)
    found = analyse(rows[:1000], unlabeled=rows[["x", "z", "region"]][1000:], **ATE, **QUICK)
    found = found.projection("x")
    assert "50,000 of the 60,000 unlabeled rows" in " ".join(str(found).split())
    near(found.table, [0.5, 4 / 3], 0.1)


@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_the_best_tree_of_two_levels(seed):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"a": rng.integers(4, size=80), "b": rng.choice([*"xyz", None], 80)})
    gains, everyone = rng.normal(size=80), np.ones(80, bool)
    masks = [split(rows) for split in splits_of(rows, gains)]

    def best_below(side):
        return max(
            sum(max(gains[side & (mask == own)].sum(), 0) for own in (0, 1)) for mask in masks
        )

    best = max(best_below(mask) + best_below(~mask) for mask in masks)
    tree = Search(rows, gains, everyone, 0).best(everyone, 2)
    assert gains @ decide(tree, rows) == pytest.approx(best)


EFFECTS = {
    "step": lambda rows: 2.0 * (rows.x > 0.5),
    "together": lambda rows: 1 + np.sign(rows.x * rows.z),
    "level": lambda rows: 2.0 * (rows.region == "west"),
}


@pytest.mark.parametrize(("name", "sign"), [*product(EFFECTS, [1]), ("step", -1)])
def test_a_rule_its_gain_and_its_use_as_a_policy(name, sign):
    effect, others = EFFECTS[name], study(EFFECTS[name], 40_000, seed=1)
    rows = study(effect, 5000).assign(y=lambda rows: sign * rows.y)
    rows["d"] = rows.d.map({0: "usual care", 1: "coaching"})
    policy = analyse(rows, **ATE).learn_policy(cost=1, lower_is_better=sign < 0)
    treats, net = np.asarray(policy.rule(others)) == "coaching", effect(others) - 1
    assert np.mean(treats == (net > 0)) > 0.9 and policy.has_gain
    near(policy.table, [np.mean(net * treats), -np.mean(net * ~treats)], 0.06)
    estimand = ppci.APE("d", policy=pickle.loads(pickle.dumps(policy.rule)))
    used = analyse(rows, outcome="y", estimand=estimand, **QUICK)
    assert abs(sign * used.estimate - np.mean(effect(others) * treats)) < 3.3 * used.se


@pytest.mark.parametrize(
    "recode",
    [
        lambda old: np.where(old, "north ", "south "),
        lambda old: old.astype(str),
        lambda old: (old + 1).astype(str),
        lambda old: pd.Categorical(old + 0),
        lambda old: np.where(old, "2024-03-01", "2021-05-07"),
        lambda old: pd.to_timedelta(old * 3 + np.arange(len(old)) % 3, unit="D"),
    ],
)
def test_a_rule_reads_the_users_own_frame(recode):
    rows = study(lambda rows: 2 * np.sign(rows.z), 800)
    rows, is_better = rows.assign(v=recode(rows.z > 0)).drop(columns="z"), rows.z > 0
    rule = analyse(rows, **ATE).learn_policy(["v"], depth=1).rule
    assert np.array_equal(rule(rows), is_better)
    with pytest.raises(ppci.InputError, match="no column 'v'"):
        rule(rows[["x"]])


def test_a_shape_that_the_regression_misses_does_not_pass_for_variation():
    z = []
    for seed in range(6):
        rows = study(lambda rows: 1, 4000, seed, confounding=1.5)[["x", "d", "y"]]
        fit = analyse(rows.assign(y=rows.y + 2 * rows.x**2), regression="linear", **ATE)
        assert not fit.learn_policy(cost=1).has_gain
        slope = fit.projection().table.iloc[0]
        assert slope.se < 0.1
        z.append(slope.estimate / slope.se)
    assert abs(np.mean(z)) < 3 / np.sqrt(6)


def test_a_level_with_no_errors_among_its_labels_is_not_known_to_have_none():
    rows = study(linear, 30_000).assign(guess=lambda rows: 1.0 * (rows.x > 1))
    rows = rows.assign(y=rows.guess[:150])[["region", "guess", "y"]]
    fit = analyse(rows, outcome="y", estimand=ppci.Mean(), predictions="guess")
    assert (fit.curve("region").table.se > np.sqrt(3) / 65).all()


def test_by_default_it_projects_on_what_can_be_a_term():
    rows = study(linear, 600).assign(both=lambda rows: rows.x + rows.z, one=1)
    rows["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(rows.index % 97, unit="D")
    fit = analyse(rows, **ATE)
    assert [term[:6] for term in fit.projection().table.term] == [
        "x",
        "z",
        "region",
        "region",
        "Interc",
    ]
    with pytest.raises(ppci.InputError, match="holds dates"):
        fit.projection("day")


def test_the_held_out_rows_do_not_choose_the_rule():
    """Fitted to noise, a rule would seem to gain in nearly every study."""
    fits = (analyse(study(lambda rows: 0, 600, seed), **ATE, **QUICK) for seed in range(40))
    policies = [fit.learn_policy(depth=3) for fit in fits]
    gains = np.array([own.table.estimate for own in policies])
    assert sum(own.has_gain for own in policies) <= 2 and abs(gains.mean()) < 0.025


def test_refusals(tmp_path):
    rows = study(linear, 400)
    fit = analyse(rows, covariates=["x", "region"], **ATE, **QUICK)
    fit.save(tmp_path / "fit.nc")
    median = analyse(rows, outcome="y", estimand=ppci.Quantile(), covariates=[])
    att = analyse(rows, outcome="y", estimand=ppci.ATT("d"), **QUICK)
    for ask, message in [
        (lambda: fit.projection(["z"]), "not among the covariates"),
        (lambda: fit.curve("d"), "not among the covariates"),
        (lambda: fit.curve(), "needs the column"),
        (lambda: fit.curve("x", knots=1), "from 2 to 30"),
        (lambda: fit.projection("x + I(2 * x)"), "I\\(2 \\* x\\)"),
        (lambda: fit.projection("x", row=1), "an effect for everyone"),
        (lambda: fit.learn_policy(depth=0), "from 1 to 4"),
        (lambda: att.learn_policy(), "only an ATE gives"),
        (lambda: median.projection(), "cannot be split by covariates"),
        (lambda: ppci.load(tmp_path / "fit.nc").curve("x"), "saved result does not keep"),
        (lambda: pickle.loads(pickle.dumps(fit)).learn_policy(), "saved result does not keep"),
    ]:
        with pytest.raises(ppci.InputError, match=message):
            ask()
