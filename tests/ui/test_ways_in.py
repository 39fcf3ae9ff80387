"""The shell and saved files give what Python does, and each report speaks of its own design."""

import json

import pandas as pd
import pytest
from IPython.core.error import UsageError

import ppci_nb as ppci
from ppci_nb.analysis import analyse
from ppci_nb.cli import main
from tests.estimands.test_did import panel
from tests.estimands.test_dose_response import doses
from tests.estimands.test_instrument import offers
from tests.followups.test_who_benefits import linear, study

MARKUP = "<b>$y_{$"
CALLS = {
    "late": (offers(500), ppci.LATE("d", "offer"), "--treatment d --instrument offer", "Exclusion"),
    "did": (
        panel(200),
        ppci.DiD("start", "year", "unit", controls="not-yet"),
        "--start start --time year --unit unit --controls not-yet",
        "Parallel trends",
    ),
    "dose-response": (
        doses(500),
        ppci.DoseResponse("d", (-1, 1), 3),
        "--treatment d --doses -1 1 --knots 3",
        "each dose on the curve",
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_shell_the_report_and_a_saved_file(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows, estimand, flags, assumption = CALLS[name]
    rows.rename(columns={"y": MARKUP}).to_parquet("rows.parquet")
    fit = analyse("rows.parquet", outcome=MARKUP, estimand=estimand, regression="linear")
    line = (
        f"{name} rows.parquet --outcome {MARKUP} {flags} --regression linear --save fit.nc --json"
    )
    assert main(line.split()) == 0
    assert json.loads(capsys.readouterr().out)["table"] == fit.to_dict()["table"]
    loaded = ppci.load("fit.nc")
    assert str(loaded) == str(fit) and loaded.plot().get_label() == fit.plot().get_label()
    assert assumption in (page := loaded.to_html()) and MARKUP not in page
    assert loaded.sensitivity().bounds == fit.sensitivity().bounds


def test_follow_ups_on_the_line_that_fits(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (rows := study(linear, 800).rename(columns={"x": MARKUP})).to_parquet("rows.parquet")
    fit = analyse(rows, outcome="y", estimand=ppci.ATE("d"))
    answers = {
        "projection": fit.projection([MARKUP, "z"]),
        "curve": fit.curve(MARKUP),
        "learn_policy": fit.learn_policy([MARKUP], depth=1, cost=1.3),
    }
    flags = f"--moderators {MARKUP} z --along {MARKUP} --rule-columns {MARKUP} --depth 1 --cost 1.3"
    assert (
        main(f"ate rows.parquet --outcome y --treatment d {flags} --save f.nc --json".split()) == 0
    )
    printed = json.loads(capsys.readouterr().out)
    for name, answer in answers.items():
        assert printed[name] == answer.to_dict()
        assert "<img" in (page := answer._repr_html_()) and MARKUP not in page
    assert main(["learn-policy", "f.nc"]) == 2 and "line that fits" in capsys.readouterr().err


def test_a_column_named_none_is_not_taken_for_no_covariates(shell, trial):
    shell.user_ns["own"] = table = trial.rename(columns={"age": "None"})
    line = "ate own --outcome earnings --treatment trained --regression linear --covariates "
    question = {"outcome": "earnings", "estimand": ppci.ATE("trained"), "regression": "linear"}
    for word, covariates in (("none", ["None"]), ("[]", [])):
        fit = shell.run_line_magic("ppci", line + word)
        assert fit.ci == ppci.estimate(table, covariates=covariates, **question).ci


def test_into_never_replaces_a_table_with_a_result(shell, trial):
    for name in ("trial", "survey"):
        with pytest.raises(UsageError, match=f"would replace your table {name}"):
            shell.run_cell_magic("ppci", f"mean trial --into {name}", "--outcome earnings")
    assert shell.user_ns["trial"] is trial


def test_the_magics_advice_puts_the_labels_into_the_file(shell, capsys):
    line = "choose mean survey --outcome y --budget 40 --out study.parquet --to-sheet 1.csv"
    shell.user_ns["choice"] = shell.run_line_magic("ppci", line)
    pd.read_csv("1.csv").assign(**{"label: y": range(40)}).to_csv("1.csv", index=False)
    shell.run_cell(capsys.readouterr().out.splitlines()[-1].strip()).raise_error()
    assert pd.read_parquet("study.parquet").y.count() == 40
    assert shell.run_line_magic("ppci", "collect choice.table --labels 1.csv").y.count() == 40
    assert "choice.table is unchanged" in capsys.readouterr().out
