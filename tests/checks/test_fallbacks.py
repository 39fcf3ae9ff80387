"""Where a fallback can change the answer or the question, it is right or it warns.

Each piece of advice is followed, and each row that a message names is looked up.
"""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import ppci_nb as ppci
from ppci_nb.analysis import analyse

MEAN, ATE = ({"outcome": "y", "estimand": one} for one in (ppci.Mean(), ppci.ATE("d")))


def codes(fit):
    return [warning.code for warning in fit.warnings]


def is_near(fit, truth):
    return abs(fit.estimate - truth) < 3 * fit.se


def panel(units, periods):
    return units.merge(pd.DataFrame({"t": periods}), how="cross")


def test_a_cohort_of_few_clusters_gets_the_controls_curve():
    rng, state = np.random.default_rng(0), np.repeat(np.arange(30), 100)
    x = rng.normal(size=len(state)) * np.where(state < 6, 0.5, 1)
    units = pd.DataFrame({"id": range(len(x)), "state": state, "start": 2 * (state < 6), "x": x})
    rows = panel(units, [1, 2])
    rows["y"] = (rows.t == 2) * (rows.x**2 + (rows.start > 0)) + rng.normal(size=len(rows))
    design = {"outcome": "y", "estimand": ppci.DiD("start", "t", "id"), "cluster": "state"}
    fit = analyse(rows, **design)
    assert is_near(fit, 1) and "linear-trends" not in codes(fit)
    assert "linear-trends" in codes(analyse(rows[rows.id % 100 < 2][:100], **design))


def alternating():
    rng = np.random.default_rng(1)
    units = pd.DataFrame({"id": range(1200), "start": np.tile([0, 0, 3, 3], 300)})
    rows = panel(units, range(1, 5))
    rows["y"] = (rows.start > 0) * (rows.t - 2).clip(lower=0) + rng.normal(size=len(rows)) / 2
    return rows[(rows.id + rows.t) % 2 == 0]


def test_units_seen_every_other_period_are_compared_with_an_earlier_base():
    fit = analyse(alternating(), outcome="y", estimand=ppci.DiD("start", "t", "id"))
    assert is_near(fit, 1.5) and not fit.warnings


def test_a_period_that_no_unit_spans_is_warned_of_and_the_advice_works():
    rows = alternating().query("t > 1")
    fit = analyse(rows, outcome="y", estimand=ppci.DiD("start", "t", "id"))
    assert "cohort 3 in 3" in fit.warnings[0] and "leave unit out" in fit.warnings[0]
    assert is_near(analyse(rows, outcome="y", estimand=ppci.DiD("start", "t"), covariates=[]), 1.5)


def test_a_second_table_with_no_clusters():
    rng = np.random.default_rng(2)
    labeled = pd.DataFrame({"c": np.arange(400) // 4, "x": rng.normal(size=400)})
    labeled["y"], others = labeled.x + rng.normal(size=400), {"x": rng.normal(size=500)}
    assert codes(analyse(labeled, unlabeled=others, cluster="c", **MEAN)) == ["unclustered-table"]
    others["c"] = 1000 + np.arange(500)
    assert not analyse(labeled, unlabeled=others, cluster="c", **MEAN).warnings


@pytest.mark.parametrize("winners", [[13], [1, 4, 6, 9, 11, 12, 13]])
def test_a_policy_finds_any_levels_of_a_category(winners):
    rng, size = np.random.default_rng(3), 6000
    site, d = rng.choice(14, size, p=[0.072] * 13 + [0.064]), rng.integers(2, size=size)
    effect = np.where(np.isin(site, winners), 4.0, -2.0)
    rows = pd.DataFrame({"site": [f"s{k}" for k in site], "d": d})
    rule = analyse(rows.assign(y=d * effect + rng.normal(size=size)), **ATE).learn_policy().rule
    np.testing.assert_array_equal(rule(rows), effect > 0)


def test_the_draws_of_an_unbounded_interval_warn():
    rng = np.random.default_rng(4)
    rows = pd.DataFrame(rng.integers(2, size=(400, 2)), columns=["d", "coin"])
    rows["y"] = 2 * rows.d + rng.normal(size=400)
    fit = analyse(rows, outcome="y", estimand=ppci.LATE("d", "coin"))
    with pytest.warns(ppci.PPCIWarning, match="unbounded"):
        assert "weak instrument" in fit.to_arviz().attrs["warning"]


def test_a_covariate_that_gives_away_the_treatment_taken_is_left_out():
    rng, size = np.random.default_rng(5), 1500
    drive, offer = rng.normal(size=size), rng.integers(2, size=size)
    d = 1 * (drive + 1.5 * offer > 0.8)
    rows = pd.DataFrame({"offer": offer, "d": d, "visits": d * rng.integers(1, 6, size)})
    rows["y"] = 2 * d + drive + rng.normal(size=size)
    fit = analyse(rows, outcome="y", estimand=ppci.LATE("d", "offer"))
    assert is_near(fit, 2) and (fit.warnings[0].code, fit.warnings[0].column) == (
        "treatment-leak",
        "visits",
    )


def test_a_named_covariate_that_cannot_be_read_warns_and_the_advice_works():
    rng, size = np.random.default_rng(6), 600
    z = rng.choice([-0.7, 0.7], size)
    rows = pd.DataFrame({"d": 1 * (z + rng.normal(size=size) > 0), "y": z + rng.normal(size=size)})
    rows["z"] = [f"{'high' if value > 0 else 'low'}{row}" for row, value in enumerate(z)]
    assert "unreadable-covariate" in codes(analyse(rows, covariates=["z"], **ATE))
    assert is_near(analyse(rows, covariates=[ppci.Text("z")], **ATE), 0)


@pytest.mark.parametrize("recorded", ["in cases", "at random"])
def test_a_confounder_with_missing_values_warns_and_the_advice_works(recorded):
    rng, size = np.random.default_rng(7), 8000
    z = 1.0 * (rng.random(size) < 0.4)
    d = 1 * (rng.random(size) < 0.25 + 0.5 * z)
    y = 1.0 * (rng.random(size) < 0.05 + 0.1 * d + 0.3 * z)
    is_known = (rng.random(size) < 0.3) | ((y == 1) & (recorded == "in cases"))
    rows = pd.DataFrame({"d": d, "y": y, "z": np.where(is_known, z, np.nan)})
    fit = analyse(rows, covariates=["z"], **ATE)
    (warning,) = (warning for warning in fit.warnings if warning.code == "missing-confounder")
    assert "predictions={'z': []}" in warning and not is_near(fit, 0.1)
    mended = analyse(rows, covariates=["z"], predictions={"z": []}, **ATE)
    assert is_near(mended, 0.1) and not mended.warnings


def test_missing_values_in_a_trials_covariate_are_no_fault():
    rng, size = np.random.default_rng(8), 3000
    z, d = rng.normal(size=size), rng.integers(2, size=size)
    rows = pd.DataFrame({"d": d, "y": d + z + rng.normal(size=size), "z": z})
    assert not analyse(rows.assign(z=rows.z.mask(rows.index % 3 == 0)), **ATE).warnings


def test_predictions_that_have_moved():
    rng = np.random.default_rng(9)

    def week(share, size):
        y = rng.random(size) < share
        return pd.DataFrame({"y": y, "judge": rng.random(size) < np.where(y, 0.9, 0.25)}) * 1.0

    options = {"predictions": "judge", "target": "unlabeled", **MEAN}
    old, new = week(0.8, 600), week(0.55, 3000)
    fit = analyse(old, unlabeled=new[["judge"]], **options)
    assert codes(fit) == ["predictions-moved"]
    gap = float(re.search(r"about ([\d.]+) lower", fit.warnings[0])[1])
    assert fit.estimate - gap == pytest.approx(0.55, abs=0.06)
    assert not analyse(old, unlabeled=week(0.8, 3000)[["judge"]], **options).warnings
    assert is_near(analyse(new[:300], unlabeled=new[300:][["judge"]], **options), 0.55)


def test_skipped_rows_show_after_the_probabilities_are_rounded():
    rng = np.random.default_rng(10)
    choice = ppci.choose(pd.DataFrame({"x": rng.normal(size=2000)}), budget=200, **MEAN)
    rows = choice.table.assign(label_chance=choice.table.label_chance.round(8), y=np.nan)
    rows.loc[choice.rows, "y"] = rng.normal(size=200)
    assert not analyse(rows, **MEAN).warnings
    rows.loc[choice.rows[:15], "y"] = np.nan
    assert codes(analyse(rows, **MEAN)) == ["skipped-labels"]


@pytest.mark.parametrize("estimand", [ppci.ATE("d"), ppci.Coefficients("x")])
def test_dropouts_beside_a_second_table_keep_the_target(estimand):
    rng, size = np.random.default_rng(11), 2000
    x, d = rng.normal(size=size), rng.integers(2, size=size)
    y = np.where(rng.random(size) < 0.3, np.nan, d * (1 + x) + rng.normal(size=size))
    trial, target = pd.DataFrame({"x": x, "d": d, "y": y}), {"x": rng.normal(0.6, 0.7, 1000)}
    options = {"outcome": "y", "estimand": estimand, "covariates": ["x"], "target": "unlabeled"}
    result = analyse(trial, unlabeled=target, **options)
    assert is_near(result, 1.6 if isinstance(estimand, ppci.ATE) else 0.5)
    assert result.ci == analyse(trial.dropna(), unlabeled=target, **options).ci


@pytest.mark.parametrize("estimand", [ppci.ATE("d"), ppci.Coefficients("d")])
def test_an_influential_row_is_named_by_its_position_in_the_table(estimand):
    rng, size = np.random.default_rng(12), 1500
    rows = pd.DataFrame({"d": rng.integers(2, size=size), "y": rng.normal(size=size)})
    rows["y"] = rows.y.where(rows.index % 3 == 0)
    rows.loc[900, "y"] = 500.0
    fit = analyse(rows, outcome="y", estimand=estimand)
    assert any("position 900" in warning for warning in fit.warnings)


def test_a_row_of_a_second_table_is_named_as_that_table_has_it():
    rows = alternating().set_index(7 + 2 * np.arange(2400))
    labeled, others = rows[::2], rows[1::2].drop(columns="y").astype({"t": float})
    others.loc[17, "t"] = np.nan
    with pytest.raises(ppci.InputError, match="in row 17 of the unlabeled table"):
        analyse(labeled, unlabeled=others, outcome="y", estimand=ppci.DiD("start", "t", "id"))


@pytest.mark.parametrize(
    "formula",
    [
        "state",
        "two_codes",
        "x * state",
        "arm",
        "grade",
        "flag",
        "0 + flag",
        "x:flag",
        "x + x:flag",
        "0 + flag + arm",
        "x:I(x > 0)",
        "I(grade == 2)",
        "flag:arm",
    ],
)
def test_factors_get_the_terms_of_statsmodels(formula):
    rng, size = np.random.default_rng(13), 400
    rows = pd.DataFrame(
        {
            "y": rng.normal(size=size),
            "x": rng.normal(size=size),
            "state": rng.choice(["01", "06", "36", "48"], size),
            "two_codes": rng.choice(["02", "07"], size),
            "arm": pd.Categorical(rng.choice(["a", "b", "none"], size), ["none", "b", "a"]),
            "grade": pd.Categorical(rng.integers(1, 5, size)),
            "flag": rng.random(size) < 0.4,
        }
    )
    theirs = smf.ols(f"y ~ {formula}", rows).fit().params
    ours = analyse(rows, outcome="y", estimand=ppci.Coefficients(formula)).table.estimate
    np.testing.assert_allclose(np.sort(ours), np.sort(theirs), atol=1e-8)
