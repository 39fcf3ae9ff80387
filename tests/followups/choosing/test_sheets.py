"""Sheets to fill in, from Python and from the shell."""

import csv
import json
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import ppci_nb as ppci
from ppci_nb.cli import main
from ppci_nb.io.sheets import row_keys
from tests.followups.choosing.pools import ATE, MEAN, hidden, trial

TEXTS = [
    "=1+1",
    '+cmd|" /C calc"!A0',
    "-2+3",
    "@SUM(A1)",
    "\t=1",
    " =1",
    "a;=1+1",
    'two\nlines, "quoted", naïve 日本語',
    "#N/A",
    "bell\x07",
    "long " * 8000,
]


@pytest.fixture
def choice():
    texts = pd.Series(TEXTS * 4, dtype=object)
    table = trial(44).assign(**{"=text": texts, "guess": 0.7531}).drop(columns="y")
    return ppci.choose(table, budget=40, predictions="guess", covariates=["x"], **MEAN)


def test_text_in_a_workbook_stays_text(choice, tmp_path):
    choice.to_sheet(path := tmp_path / "wave.xlsx", show=["=text", "x"])
    assert b"<f>" not in zipfile.ZipFile(path).read("xl/worksheets/sheet1.xml")
    header, *rows = openpyxl.load_workbook(path).active.iter_rows()
    assert [cell.value for cell in header] == ["ppci_row", "=text", "x", "answers: y", "label: y"]
    assert {row[1].data_type for row in rows} == {"s"}
    assert {row[1].value for row in rows} >= {*TEXTS[:-2]}
    assert [row[2].value for row in rows] == pytest.approx(list(choice.table.x[choice.rows]))


def test_text_in_a_csv_file_never_starts_a_formula(choice, tmp_path):
    choice.to_sheet(path := tmp_path / "wave.csv", show="=text")
    with path.open(encoding="utf-8-sig", newline="") as file:
        cells = {row[1] for row in csv.reader(file)}
    assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in cells)
    assert {cell.removeprefix("'") for cell in cells} >= {"=text", *TEXTS[:-2]}


def test_the_treatment_and_the_predictions_are_left_off(tmp_path):
    table = hidden(trial(200)).assign(guess=np.arange(200.0), price=lambda rows: 1 + rows.d / 9)
    table["arm"] = table.d.map({0: "placebo", 1: "drug"})
    for shown, covariates in ((["x", "z"], None), (["z"], ["z"])):
        options = {"predictions": "guess", "cost": "price", "covariates": covariates, **ATE}
        ppci.choose(table, budget=20, **options).to_sheet(path := tmp_path / f"{len(shown)}.csv")
        assert list(pd.read_csv(path)) == ["ppci_row", *shown, "label: y"]
    with pytest.raises(ppci.InputError, match="no column to read a row by"):
        ppci.choose(table[["d"]], budget=20, **ATE).to_sheet(tmp_path / "none.csv")


SAVES = {
    "plain.csv": {},
    "german.csv": {"sep": ";", "decimal": ",", "encoding": "cp1252", "errors": "replace"},
    "unicode.txt": {"sep": "\t", "encoding": "utf-16"},
}


@pytest.mark.parametrize("name", [*SAVES, "book.xlsx"])
def test_labels_come_back_to_their_rows_however_the_sheet_was_saved(choice, tmp_path, name):
    choice.to_sheet(tmp_path / "wave.csv", show=["=text", "x"])
    sheet = pd.read_csv(tmp_path / "wave.csv").assign(notes="seen").sort_values("x")
    sheet["label: y"] = sheet.x.round(2)
    if name in SAVES:
        sheet.to_csv(tmp_path / name, index=False, **SAVES[name])
    else:
        sheet.drop(columns="'=text").to_excel(tmp_path / name, index=False)
    table = ppci.collect(choice.table, tmp_path / name)
    assert table.y.dropna().to_dict() == choice.table.x[choice.rows].round(2).to_dict()
    pd.testing.assert_frame_equal(table.drop(columns="y"), choice.table.drop(columns="y"))


def sheet_of(choice, labels):
    keys = row_keys(
        choice.table.drop(columns=["y", "label_chance", "label_chosen"]), choice.rows.to_numpy()
    )
    return pd.DataFrame({"ppci_row": keys, "label: y": pd.Series(labels, dtype=object)})


@pytest.mark.parametrize(
    ("dtype", "old", "new", "kept"),
    [
        ("Int64", 1, "yes", 1),
        ("Int64", 1, 2.5, 2.5),
        ("boolean", True, 0, False),
        ("category", "low", "high", "high"),
        ("string", "low", "007", "007"),
    ],
)
def test_a_label_joins_the_others_unchanged(choice, dtype, old, new, kept):
    table = choice.table.assign(y=pd.Series({choice.rows[0]: old}, choice.table.index, dtype=dtype))
    column = ppci.collect(table, sheet_of(choice, [old] + [new] * 39)).y
    assert list(column[choice.rows]) == [old] + [kept] * 39 and column.count() == 40
    assert column.dtype.name == dtype or new == 2.5


def test_the_same_draw_of_a_reordered_table_takes_no_labels(tmp_path):
    table = hidden(trial(300)).astype({"x": "float32"})
    first, other = (ppci.choose(own, budget=30, **MEAN) for own in (table, table.sort_values("z")))
    sheet = sheet_of(first, [1] * 30).rename(columns={"ppci_row": 'ï»¿"ppci_row"'})
    with pytest.raises(ppci.InputError, match="others in this table"):
        ppci.collect(other.table, sheet)
    first.table.assign(more=1).to_csv(tmp_path / "table.csv", index=False)
    assert ppci.collect(tmp_path / "table.csv", sheet).y.count() == 30


def test_empty_cells_are_named(choice):
    with pytest.warns(ppci.PPCIWarning, match="40 rows, 2 lack a label"):
        assert ppci.collect(choice.table, sheet_of(choice, [1] * 38 + ["", None])).y.count() == 38


def test_a_sheet_that_does_not_fit_is_refused(choice, tmp_path):
    sheet = sheet_of(choice, [1] * 40)
    done = ppci.collect(choice.table, sheet)
    for table, labels, message in [
        (choice.table[::-1], sheet, "others in this table"),
        (choice.table[:20], sheet, "others in this table"),
        (choice.table.drop(columns="x"), sheet, "others in this table"),
        (choice.table.assign(label_chosen=0), sheet, "were not chosen"),
        (choice.table, sheet_of(choice, [*np.arange(39) / 7, "unsure"]), "'unsure' in row 39"),
        (choice.table, sheet_of(choice, ["1-2"] * 39 + ["01/02/26"]), "has dates"),
        (choice.table.drop(columns="label_chance"), sheet, "no column 'label_chance'"),
        (choice.table, sheet.drop(columns="ppci_row"), "must be a column 'ppci_row'"),
        (choice.table, pd.concat([sheet, sheet[:1]]), "repeats rows"),
        (choice.table, sheet.assign(ppci_row="oops"), "was altered"),
        (choice.table, sheet_of(choice, [datetime(2026, 1, 2)] * 40), "has dates"),
        (done, sheet_of(choice, [0] * 40), "40 disagreements.* 1 from sheet 1 and 0 from"),
        (done, sheet_of(choice, ["l"] * 40), "not among 1 and 0"),
    ]:
        with pytest.raises(ppci.InputError, match=message):
            ppci.collect(table, labels)
    (tmp_path / "wave.csv").write_text("labels")
    with pytest.raises(ppci.InputError, match="may hold labels"):
        choice.to_sheet(tmp_path / "wave.csv")


@pytest.mark.parametrize("study", ["study.csv", "study.parquet"])
def test_two_waves_in_the_shell(tmp_path, monkeypatch, capsys, study):
    monkeypatch.chdir(tmp_path)
    full, question = trial(800), "--outcome y --treatment d --regression linear"

    def run(line, status=0):
        assert main(line.split()) == status
        return "".join(capsys.readouterr())

    def fill(name):
        sheet = (book := openpyxl.load_workbook(name)).active
        for key, *_, label in sheet.iter_rows(min_row=2):
            label.value = full.y[int(key.value.split()[1]) - 1]
        book.save(name)

    full.drop(columns="y").to_csv("trial.csv", index=False)
    first = f"choose ate trial.csv {question} --budget 100"
    assert "Nothing was written" in run(first)
    assert "Add --out" in run(f"{first} --to-sheet 1.xlsx", 2)
    assert "exists" in run(f"{first} --to-sheet 1.xlsx --out trial.csv", 2)
    assert f"collect {study} --labels 1.xlsx" in run(f"{first} --to-sheet 1.xlsx --out {study}")
    assert "exists" in run(f"{first} --to-sheet 2.xlsx --out {study}", 2)
    fill("1.xlsx")
    run(f"collect {study} --labels 1.xlsx")
    second = run(f"choose ate {study} {question} --budget 150 --to-sheet 2.xlsx --json")
    fill("2.xlsx")
    run(f"collect {study} --labels 2.xlsx")
    fit = json.loads(run(f"ate {study} {question} --labeling label_chance --json"))
    assert (fit["n_labeled"], fit["warnings"]) == (250, [])
    assert abs(fit["estimate"] - 1) < 3 * fit["se"]
    assert json.loads(second)["width"] == pytest.approx(np.diff(fit["ci"])[0], rel=0.25)
    assert "needs an estimand" in run("choose trial.csv --outcome y", 2)
    assert "need a notebook" in run("label mean trial.csv --outcome y", 2)
