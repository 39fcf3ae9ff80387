"""Sensitivity and planning for a chosen row, and the table in the shell and in saved files."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from ppci_nb.cli import main
from tests.core.trial import fit, hidden, trial, unadjusted

ROWS, ATE = trial(), ppci.ATE("d")


def test_a_later_outcome_has_the_follow_ups_that_it_would_alone():
    linear = {"regression": "linear", "riesz": "linear"}
    rows = hidden(ROWS, ["score", "revenue"])
    both, alone = (fit(rows, names, ATE, **linear) for names in (["revenue", "score"], "score"))
    for row in (3, -3, "score"):
        assert both.plan(row=row).summary().se.to_numpy() == pytest.approx(
            alone.plan().summary().se
        )
    pd.testing.assert_frame_equal(
        both.sensitivity(row=3, benchmark="x").summary(), alone.sensitivity(benchmark="x").summary()
    )


def test_a_groups_bounds_are_those_of_the_group_alone():
    rows = trial(6000).assign(score=lambda rows: rows.score * np.where(rows.side == "west", 4, 1))
    by_side, alone = (
        fit(rows, "score", ATE, by="side"),
        fit(rows[rows.side == "east"], "score", ATE),
    )
    found, expected = by_side.sensitivity(0.2, 0.2, row="east"), alone.sensitivity(0.2, 0.2)
    assert np.ptp(found.bounds) == pytest.approx(np.ptp(expected.bounds), rel=0.04)
    assert found.to_dict()["sigma2"] == pytest.approx(1, rel=0.1)


def test_a_ratios_bounds_are_on_the_log_scale_and_against_one():
    result = unadjusted(ROWS, "revenue", ppci.ATE("d", scale="ratio"))
    mean = ROWS.groupby("d").revenue.transform("mean")
    riesz = 1 / mean / ROWS.groupby("d").d.transform("size") * len(ROWS)
    bias = np.sqrt(0.1 * 0.1 / 0.9 * np.mean((ROWS.revenue - mean) ** 2) * np.mean(riesz**2))
    found = result.sensitivity(0.1, 0.1)
    np.testing.assert_allclose(found.bounds, result.estimate * np.exp([-bias, bias]), rtol=1e-3)
    strength = found.robustness_value
    assert result.sensitivity(strength, strength).bounds[0] == pytest.approx(1)
    assert result.sensitivity(0, 0).ci == pytest.approx(result.ci)


def test_a_rates_bounds_rest_on_the_residual_of_the_ratio():
    found = unadjusted(ROWS, "revenue", ATE, per="visits").sensitivity().to_dict()
    totals = ROWS.groupby("d")[["revenue", "visits"]].transform("sum")
    residual = ROWS.revenue - totals.revenue / totals.visits * ROWS.visits
    assert found["sigma2"] == pytest.approx(np.mean(residual**2), rel=1e-3)
    assert found["nu2"] == pytest.approx(np.mean((len(ROWS) / totals.visits) ** 2), rel=0.01)


def test_a_class_has_the_bounds_of_its_indicator():
    rows = ROWS.assign(dog=1.0 * (ROWS.pet == "dog"))
    found = unadjusted(rows, "pet", ATE).sensitivity(row="dog: 1 vs 0")
    assert found.ci == pytest.approx(unadjusted(rows, "dog", ATE).sensitivity().ci, rel=1e-3)


@pytest.mark.parametrize(("scale", "null"), [("ratio", 1), ("lift", 0)])
def test_a_plan_for_a_ratio_works_on_the_log_scale(scale, null):
    result = unadjusted(ROWS, "event", ppci.ATE("d", scale=scale))
    now = result.plan(len(ROWS)).summary().iloc[0]
    assert now.width == pytest.approx(np.ptp(result.ci))
    log_se = result.se / (result.estimate + 1 - null)
    assert now.detectable + 1 - null == pytest.approx(np.exp(2.8016 * log_se), rel=1e-4)
    for effect in (now.detectable, 1 / (now.detectable + 1 - null) - 1 + null):
        assert result.plan(len(ROWS), effect=effect).summary().power[0] == pytest.approx(0.8, 1e-3)
    with pytest.raises(ppci.InputError, match=f"other than {null}"):
        result.plan(effect=null)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (6, "from 0 to 5"),
        (True, "cannot be"),
        ("scor", "Did you mean 'score'"),
        ("1 vs 0", "0 and 3"),
    ],
)
def test_a_row_that_is_not_one_row_is_refused(row, message):
    with pytest.raises(ppci.InputError, match=message):
        unadjusted(ROWS, ["revenue", "score"], ATE).plan(row=row)


def test_a_copy_has_the_whole_table_and_users_text_stays_text(tmp_path):
    name = "<img src=x> $x_{$"
    rows = ROWS.rename(columns={"revenue": name}).assign(pet=ROWS.pet.replace("cat", name))
    result = fit(rows, [name, "pet"], ppci.ATE("d", scale="ratio"), by="side")
    result.save(tmp_path / "fit.nc")
    for copy in (ppci.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(result))):
        pd.testing.assert_frame_equal(copy.table, result.table, check_exact=True)
        pd.testing.assert_frame_equal(copy.covariance, result.covariance, check_exact=True)
        assert copy.sensitivity(row=9).ci == result.sensitivity(row=9).ci
    assert "<img src=x" not in result.to_html()
    assert result.plot().axes[0].get_xscale() == "log"


@pytest.mark.parametrize(
    ("flags", "outcome", "estimand", "options"),
    [
        (
            "t.csv --outcome revenue --scale lift --per visits",
            "revenue",
            ppci.ATE("d", scale="lift"),
            {"per": "visits"},
        ),
        ("--outcome score t.csv", "score", ATE, {}),
        (
            "t.csv --outcome score,pet --predictions score=w score=visits",
            ["score", "pet"],
            ATE,
            {"predictions": {"score": ["w", "visits"]}},
        ),
        (
            "t.csv --outcome revenue visits --bounds 0 inf --method tmle",
            ["revenue", "visits"],
            ATE,
            {"bounds": (0, np.inf), "method": "tmle"},
        ),
    ],
)
def test_the_shell_gives_the_same_table(
    flags, outcome, estimand, options, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    rows = hidden(ROWS, ["score", "pet"])
    rows.to_csv("t.csv", index=False)
    assert (
        main(f"ate {flags} --treatment d --covariates x --folds 2 --json --plan --row 1".split())
        == 0
    )
    printed, result = json.loads(capsys.readouterr().out), fit(rows, outcome, estimand, **options)
    assert [row["term"] for row in printed["table"]] == list(result.table.term)
    assert [row["high"] for row in printed["table"]] == pytest.approx(list(result.table.high), 1e-4)
    assert printed["plan"]["finding"] == result.plan(row=1).to_dict()["finding"]
