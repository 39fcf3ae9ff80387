"""Slips in sheets, and what `collect` says of them."""

import warnings

import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from ppci_nb.cli import main
from tests.followups.choosing.pools import MEAN

RATINGS = np.arange(100) % 5 + 1


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def blank(**options):
    table = pd.DataFrame({"id": np.arange(400) + 1000, "judge": np.arange(400) % 5 + 1})
    choice = ppci.choose(table, budget=100, key="id", covariates=[], **MEAN, **options)
    choice.to_sheet("blank.csv")
    return choice.table, pd.read_csv("blank.csv")


def filled(sheet, labels, **slips):
    labels = pd.Series(labels, dtype=object)
    for row, slip in slips.items():
        labels[int(row.removeprefix("at"))] = slip
    return sheet.assign(**{"label: y": labels})


@pytest.mark.parametrize("slip", [44, 7, 0])
def test_a_rating_off_the_scale_that_was_offered_is_refused(slip):
    table, sheet = blank(predictions="judge")
    with pytest.raises(ppci.InputError, match=f"not among 1, 2, 3, 4 and 5: {slip} in"):
        ppci.collect(table, sheet := filled(sheet, RATINGS, at3=slip))
    assert ppci.collect(table, sheet, answers="number").y.sum() == RATINGS.sum() - 4 + slip


@pytest.mark.parametrize("slip", [44, 7, 0])
@pytest.mark.parametrize("labels", [RATINGS, (np.arange(100) % 13 + 3) / 3])
def test_with_no_offer_it_draws_a_warning(slip, labels):
    table, sheet = blank()
    with pytest.warns(ppci.PPCIWarning, match=f"are from 1 to 5, .* such as {slip} in"):
        assert ppci.collect(table, filled(sheet, labels, at3=slip)).y.count() == 100


def test_counts_and_longer_scales_are_no_slips():
    table, sheet = blank()
    counts = np.repeat(np.arange(1, 9), [40, 25, 14, 9, 6, 3, 2, 1])
    for labels in (counts, counts - 1, np.arange(100) % 7 + 1, np.arange(100) % 11):
        with warnings.catch_warnings(action="error"):
            assert ppci.collect(table, filled(sheet, labels)).y.sum() == labels.sum()


@pytest.mark.parametrize("separator", ",;\t")
def test_the_bars_between_answers_are_no_separator(separator):
    table, sheet = blank(predictions="judge")
    sheet = filled(sheet, RATINGS).assign(**{"answers: y": "one of: 1 | 2 | 3 | 4 | 5 | 6"})
    sheet.insert(1, "raters: other", "Ann | Bob")
    sheet.to_csv("1.csv", index=False, sep=separator)
    assert ppci.collect(table, "1.csv").set_index("id").y[sheet.id].tolist() == [*RATINGS]


@pytest.mark.parametrize("name", ["1.csv", "1.xlsx"])
def test_all_bad_labels_are_named_as_a_spreadsheet_shows_them(name):
    table, sheet = blank()
    sheet = filled(sheet, np.arange(100) * 10.5, at3="refused", at60="12o", at70="1-2-2024")
    first = sheet[:50].assign(notes="two\nlines").reindex([0, -1, *range(1, 50)])
    first.to_csv(name, index=False) if name == "1.csv" else first.to_excel(name, index=False)
    sheet[50:].to_csv("2.csv", index=False)
    with pytest.raises(ppci.InputError) as caught:
        ppci.collect(table, [name, "2.csv"])
    one, dates, two = str(caught.value).splitlines()
    assert name in one and f"'refused' in row 6 (id '{sheet.id[3]}')" in one
    assert "2.csv" in two and f"'12o' in row 12 (id '{sheet.id[60]}')" in two
    assert "in row 22" in dates and "=" not in str(caught.value)


def test_a_labs_own_file_is_taken_by_its_key():
    table, sheet = blank()
    pd.DataFrame({"id": sheet.id, "judge": 0, "y": sheet.id * 1.5}).to_csv("lab.csv", index=False)
    with pytest.raises(ppci.InputError, match="the one that key= names"):
        ppci.collect(table, "lab.csv")
    rows = ppci.collect(table, "lab.csv", key="id")
    assert rows.y.count() == 100 and rows.y.dropna().equals(1.5 * rows.id[rows.label_chosen == 1])
    assert rows.judge.equals(table.judge)


def test_the_original_table_is_told_how_to_get_the_draw_back():
    table, sheet = blank()
    with pytest.raises(ppci.InputError, match="run the same choose again"):
        ppci.collect(own := table[["id", "judge"]], sheet := filled(sheet, RATINGS))
    again = ppci.choose(own, budget=100, key="id", covariates=[], **MEAN)
    assert ppci.collect(again.table, sheet).y.count() == 100


def test_hints_point_to_what_was_meant(tmp_path, capsys):
    table = pd.DataFrame({"mwearn": np.sin(range(99)), "earnings": np.cos(range(99))})
    options = {"budget": 9, "estimand": ppci.Mean()}
    assert "Did you mean" not in str(ppci.choose(table, outcome="earny4", **options))
    assert "'earnings'?" in str(ppci.choose(table, outcome="earnigs", **options))
    with pytest.raises(ppci.InputError, match=r"to_sheet\(path, answers="):
        ppci.choose(table, outcome="y", answers=[1, 2], **options)
    table.to_csv("own.csv", index=False)
    line = "choose mean own.csv --outcome y --budget 9 --out s.csv --to-sheet 1.csv --answers 1-5"
    assert main(line.split()) == 2 and "--answers 1 2 3 4 5" in capsys.readouterr().err
    (tmp_path / ".s.csv.lock").touch()
    assert main(["mean", "s.csv", "--outcome", "y"]) == 2 and ".lock" not in capsys.readouterr().err
    with pytest.raises(ppci.InputError) as caught:
        ppci.File("s.csv").read()
    assert ".lock" not in str(caught.value)
