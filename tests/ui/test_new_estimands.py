"""An estimand is on offer in the magic, the form and the shell by being defined."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ppci_nb as ppci
from ppci_nb.estimands import declaration
from ppci_nb.ui.grammar.completion import complete
from ppci_nb.ui.grammar.help import MAGIC, help_text
from ppci_nb.ui.grammar.scope import Scope
from tests.ui.filling import (
    QUICK,
    assert_the_code_reproduces,
    fill,
    is_hidden,
    offered,
    shown_code,
    visible,
)

F1 = '''
from collections.abc import Hashable
from dataclasses import dataclass

from ppci_nb.estimands.base import Estimand
from ppci_nb.estimands.declaration import Words, column, number, refusing
from ppci_nb.estimands.mean import Mean


@dataclass(frozen=True)
class F1({base}):
    """2 E[CY] / (E[C] + E[Y]) for the classifier C."""

    classifier: Hashable = column("The classifier's 0/1 output.")
    level: float = number("Its threshold.", 0.5)
    base: float = number("Named as a field of DiD is, and of another kind.", 1.0)
    words = Words("F1 score")
    refuses = refusing(by="Groups are too small.", tmle="It is not smooth.", plan="Nor this.")
'''


@pytest.fixture(autouse=True)
def forgetting_new_estimands(monkeypatch):
    declaration.estimands()
    monkeypatch.setattr(declaration, "_DEFINED", dict(declaration._DEFINED))


def define(shell):
    shell.run_cell(F1.format(base="Mean")).raise_error()


def test_a_class_in_a_cell_has_a_subcommand_with_help_and_completion(shell, capsys):
    define(shell)
    assert "--classifier COLUMN  The classifier's 0/1 output." in help_text(MAGIC, ["f1"])
    scope = Scope(shell.user_ns)
    assert complete("f", scope).words == ["f1", "functional", "form"]
    assert complete("f1 trial --classifier t", scope).words == ["trained"]
    assert complete("f1 trial --method ", scope).words == ["ee", "tmle-target-law"]
    line = "%ppci f1 trial --outcome earnings --classifier trained --regression linear"
    assert shell.run_cell(f"{line} --f1-level 0.3 --level 0.9").result.level == 0.9
    shell.run_cell(f"{line} --by trained")
    assert "Groups are too small." in capsys.readouterr().err


def test_an_open_form_takes_it_up_and_offers_what_it_supports(shell):
    form = ppci.form()
    define(shell)
    fill(form, question="F1 score (F1)", data="trial", outcome="earnings", classifier="trained")
    fill(form, f1_level="0.3", base="2", **QUICK)
    assert 'estimand=F1("trained", level=0.3, base=2)' in shown_code(form._review.python)
    assert not visible(form, "by") and visible(form, "more_outcomes")
    assert "tmle (targeted)" not in offered(form, "method")
    assert_the_code_reproduces(form, shell)
    sensitivity, plan, *_ = form._follow_ups
    assert is_hidden(plan.box) and not is_hidden(sensitivity.box)


@pytest.mark.parametrize(("base", "is_instant"), [("Estimand", True), ("Mean", False)])
def test_one_new_file_is_enough_for_the_shell(tmp_path, base, is_instant):
    package = shutil.copytree(Path(ppci.__file__).parent, tmp_path / "ppci_nb")
    (package / "estimands" / "f1.py").write_text(F1.format(base=base))
    code = (
        "import sys; from ppci_nb.cli import main; main(['f1', '--help']); "
        "print('numpy' not in sys.modules)"
    )
    finished = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert "ppci f1 trial.csv --outcome y --classifier classifier" in finished.stdout
    assert finished.stdout.split()[-1] == str(is_instant)
