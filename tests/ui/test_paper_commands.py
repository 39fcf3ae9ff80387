"""The shell and the magic write what the Python calls give."""

import json
from pathlib import Path

import pytest

import ppci_nb as ppci
from ppci_nb.cli import main
from ppci_nb.ui.grammar.binding import bind
from ppci_nb.ui.grammar.completion import complete
from ppci_nb.ui.grammar.execution import execute
from ppci_nb.ui.grammar.parser import parse
from ppci_nb.ui.grammar.scope import Scope
from ppci_nb.ui.grammar.words import split
from tests.report.paper.fits import compared, fit, study

FIT = "ate study.parquet --outcome y --treatment d --covariates age income --folds 2"
FIT += " --regression linear --riesz linear"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study().to_parquet("study.parquet")


def shell(line):
    return main([str(word) for word in split(line)])


def read(name):
    return Path(name).read_text("utf-8")


def test_from_a_table_to_a_paper():
    flags = "--table t.tex --caption 'A & B' --table-label tab:a --digits 2 --methods m.md"
    assert shell(f"{FIT} --save fit.nc {flags}") == 0
    assert read("t.tex") == fit("plain").to_latex(caption="A & B", label="tab:a", digits=2)
    assert read("m.md") == fit("plain").methods(format="markdown")
    assert shell("report fit.nc --table t.md --figure f.svg --figure-width 3 --plot balance") == 0
    assert read("t.md") == fit("plain").to_markdown()
    assert 'width="216pt"' in read("f.svg") and "after weighting" in read("f.svg")
    assert shell(f"{FIT} --along age --of curve --table c.md") == 0
    assert read("c.md") == fit("plain").curve("age").to_markdown()


def test_saved_files_side_by_side(capsys):
    for kind in ("short", "long"):
        fit(kind).save(f"{kind}.nc")
    assert shell("compare short.nc long.nc --table t.md --figure f.pdf") == 0
    assert capsys.readouterr().out.strip() == str(compared("short", "long"))
    assert read("t.md") == compared("short", "long").to_markdown()
    assert Path("f.pdf").read_bytes().startswith(b"%PDF")
    assert shell("compare short.nc long.nc --json --names 1 'two words'") == 0
    assert {row["model"] for row in json.loads(capsys.readouterr().out)["table"]} == {
        "1",
        "two words",
    }


def test_variables_side_by_side():
    names = {"short": fit("short"), "long": fit("long")}
    scope = Scope(names | {"fits": names})
    for line in ("compare short long", "compare fits"):
        command = parse(split(line))
        assert command.line() == line
        again = eval(bind(command, scope).python(), {"ppci": ppci, **scope.variables})
        assert str(execute(command, scope).result) == str(again) == str(compared("short", "long"))
    assert complete("compare short l", scope).words == ["long"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"{FIT} --table t.docx", "ends in .tex or .md"),
        (f"{FIT} --methods tmle", "chosen by --method"),
        (f"{FIT} --digits 2", "goes with --table"),
        (f"{FIT} --table t.md --digits 99", "number of decimals"),
        (f"{FIT} --table t.md --table-label a", "no labels"),
        (f"{FIT} --table t.md --methods t.md", "would overwrite"),
        (f"{FIT} --figure f.pdf --figure-width 85", "inches"),
        (f"{FIT} --figure f.pdf --of curve", "on this line"),
        (f"{FIT} --plan --of plan --table t.md", "no table"),
        ("compare", "needs some results"),
        ("compare absent.nc", "neither a result nor a file"),
    ],
)
def test_slips_are_refused_before_the_fit(line, words, capsys):
    assert shell(line + " --save fit.nc" * line.startswith("ate")) == 2
    assert words in capsys.readouterr().err and not Path("fit.nc").exists()
