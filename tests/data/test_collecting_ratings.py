"""Sheets for a panel of raters."""

import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from ppci_nb.cli import main

RATERS, SHEETS = ["r1", "r2"], ["r1.csv", "r2.csv"]
TRUTH = pd.DataFrame(np.random.default_rng(0).integers(1, 6, (300, 3)), columns=[*RATERS, "judge"])
TABLE = TRUTH[["judge"]].assign(id=TRUTH.index)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def asked(name=None):
    outcome = ppci.Ratings(RATERS, name=name)
    return {"outcome": outcome, "estimand": ppci.Mean(), "predictions": "judge", "covariates": []}


def fill():
    sheets = [pd.read_csv(name) for name in SHEETS]
    for rater, name, sheet in zip(RATERS, SHEETS, sheets, strict=True):
        sheet[sheet.columns[-1]] = sheet.id.map(TRUTH[rater])
        sheet.to_csv(name, index=False)
    return sheets


def chosen(name=None):
    choice = ppci.choose(TABLE, budget=80, key="id", **asked(name))
    choice.to_sheet(SHEETS, overlap=20)
    return choice.table, fill()


def assert_in_own_columns(table):
    assert table[RATERS].count().tolist() == [50, 50]
    assert ((table[RATERS] == TRUTH[RATERS]) | table[RATERS].isna()).all(axis=None)


@pytest.mark.parametrize("name", [None, "quality"])
def test_each_raters_labels_go_to_their_own_column(name):
    table, _ = chosen(name)
    table.to_csv("table.csv", index=False)
    assert_in_own_columns(table := ppci.collect("table.csv", SHEETS, who=RATERS, path="labels.db"))
    assert_in_own_columns(ppci.collect(TABLE, "labels.db"))
    assert ppci.estimate(table, **asked(name)).n_labeled == 80
    ppci.choose(table, budget=10, key="id", **asked(name)).to_sheet("next.csv")
    assert "likely: 1 | 2 | 3 | 4 | 5" in pd.read_csv("next.csv").iloc[0].tolist()


def test_a_sheet_without_the_list_of_raters_or_with_both_raters_rows():
    table, sheets = chosen()
    bare = [sheet.drop(columns="raters: rating by r1 and r2") for sheet in sheets]
    assert_in_own_columns(ppci.collect(table, bare, who=RATERS))
    both = pd.concat([sheets[0].assign(**{"labeled by": "R1"}), sheets[1][20:]], ignore_index=True)
    assert_in_own_columns(ppci.collect(table, [both, sheets[1][:20]], who="r2"))


@pytest.mark.parametrize(("who", "said"), [(None, "nobody"), (["r1", "Bob"], "'Bob' is none")])
def test_who_must_name_a_rater(who, said):
    with pytest.raises(ppci.InputError, match=f"'r1' and 'r2', and {said}"):
        ppci.collect(chosen()[0], SHEETS, who=who)


def test_empty_raters_are_refused():
    table, _ = chosen()
    unnamed = table.assign(**{"rating by r1 and r2": TRUTH.r1.where(table.label_chosen == 1)})
    for rows in (table, unnamed):
        with pytest.raises(ppci.InputError, match="'r1' and 'r2' hold no ratings"):
            ppci.estimate(rows, **asked())


def test_the_shells_advice_names_the_raters(capsys):
    TABLE.to_csv("own.csv", index=False)
    line = "choose mean own.csv --outcome r1 r2 --ratings --budget 80 --key id --out study.csv"
    assert main([*line.split(), "--overlap", "20", "--to-sheet", *SHEETS]) == 0
    fill()
    assert main(capsys.readouterr().out.splitlines()[-1].split()[1:]) == 0
    assert_in_own_columns(pd.read_csv("study.csv"))
