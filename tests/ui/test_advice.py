"""The shell's examples and hints lead to commands that run."""

import shlex

import pytest

from ppci_nb.cli import main
from tests.report.paper.fits import study


@pytest.mark.parametrize("name", ["margins", "projection", "curve", "learn_policy"])
def test_the_example_of_a_follow_up_that_needs_rows_runs(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = study()[:300].rename(columns={"y": "earnings", "d": "trained", "offer": "tone"})
    rows[["earnings", "trained", "age", "income"]].to_csv("trial.csv", index=False)
    rows.assign(shares=rows.visits, age=40 + 10 * rows.age)[["shares", "tone", "age"]].to_csv(
        "posts.csv", index=False
    )
    main([name, "--help"])
    lines = capsys.readouterr().out.splitlines()
    (example,) = (line for line in lines if line.startswith("  ppci "))
    assert main(shlex.split(example)[1:]) == 0


@pytest.mark.parametrize(
    ("line", "flag"),
    [("margins fit.nc --at age=3", "--predict-at"), ("monitor mean a.csv --time day", "--arrival")],
)
def test_a_python_keyword_leads_to_its_flag(line, flag, capsys):
    assert main(line.split()) != 0
    assert flag in capsys.readouterr().err
