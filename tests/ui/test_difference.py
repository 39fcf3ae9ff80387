"""One row less another, in the magic, the shell and the form."""

import json

import numpy as np
import pytest

import ppci_nb as ppci
from ppci_nb.cli import main
from ppci_nb.ui.grammar.binding import bind
from ppci_nb.ui.grammar.parser import parse
from ppci_nb.ui.grammar.scope import Scope
from ppci_nb.ui.grammar.words import split
from tests.ui.filling import ATE, QUICK, fill, is_hidden, run

pytestmark = pytest.mark.filterwarnings("ignore::ppci_nb.PPCIWarning")
LINE = "mean t.csv --outcome earnings --by trained --regression linear --riesz linear"


@pytest.fixture
def fit(trial):
    return ppci.estimate(trial, outcome="earnings", estimand=ppci.Mean(), by="trained", **QUICK)


def test_how_a_row_is_named(fit):
    meanings = {
        "north": "north",
        "2": 2,
        "'2'": "2",
        "0.25": 0.25,
        "group=1": {"group": "1"},
        "position=1": {"position": 1},
        "outcome=pay,at=-1": {"outcome": "pay", "at": -1},
        "pay,north": ["pay", "north"],
        "poly(x,2)": "poly(x,2)",
        "'a,b=c'": "a,b=c",
    }
    for word, meant in meanings.items():
        call = bind(parse(split(f"difference fit --first {word} --second x")), Scope({"fit": fit}))
        assert call.arguments()[1] == {"a": meant, "b": "x"}


def test_in_the_shell_on_the_line_that_fits_and_on_a_saved_result(shell, trial, fit, capsys):
    trial.to_csv("t.csv", index=False)
    expected = fit.difference({"group": 1}, {"group": 0})
    rows = "--first group=1 --second group=0"
    assert main(f"{LINE} {rows} --save f.nc --json".split()) == 0
    printed = json.loads(capsys.readouterr().out)["difference"]
    assert (printed["estimate"], printed["se"]) == pytest.approx((expected.estimate, expected.se))
    assert main(f"difference f.nc {rows} --table d.md".split()) == 0
    assert str(expected) in capsys.readouterr().out
    assert main(f"{LINE} --first group=1".split()) == 2
    assert "difference needs --second" in capsys.readouterr().err


def test_the_magic_compares_it_with_a_result(shell, fit):
    shell.user_ns["fit"] = fit
    shell.run_cell("gap = %ppci difference fit --first group=1 --second group=0").raise_error()
    table = shell.run_line_magic("ppci", "compare fit gap").summary()
    assert list(table.estimate) == [fit.estimate, shell.user_ns["gap"].estimate]


def test_the_form_offers_it_if_there_are_two_rows(shell, trial, capsys):
    trial["sex"] = np.resize([0, 1], len(trial))
    form = fill(ppci.form(), **ATE, by="sex")
    result, panel = run(form), form._follow_ups[5]
    panel.button.click()
    form._worker.wait()
    assert panel.fields["first"].problem
    # These positions are also the names of the groups.
    panel.fields["first"].set("position=1")
    panel.fields["second"].set("position=0")
    panel.button.click()
    form._worker.wait()
    assert str(result.difference({"position": 1}, {"position": 0})) in capsys.readouterr().out
    again = run(fill(form, question="What is the average or the share? (Mean)", by="(none)"))
    assert is_hidden(panel.box)
    compared = form._runs.outputs._shown["comparison"]["text/plain"]
    assert all(name in compared for name in ("1. ate", "2. mean")) and again is not result
