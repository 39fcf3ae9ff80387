"""A sheet whose columns were sorted apart is refused, and one that was only retyped is not."""

import warnings

import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from tests.followups.choosing.pools import MEAN


def documents(count=300):
    rng, numbers = np.random.default_rng(0), np.arange(count)
    return pd.DataFrame(
        {
            "id": numbers + 1000,
            "text": [f"-Café {n} était très bien. " + "And so on. " * 30 for n in numbers],
            "topic": [f"Topic {n % 8}" for n in numbers],
            "x": rng.normal(size=count) * 3,
            "age": rng.integers(18, 30, count),
            "flag": numbers % 2,
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(numbers, "D"),
        }
    )


def filled(tmp_path, show, key=None):
    """The table, and its sheet with each row's id for a label."""
    choice = ppci.choose(documents(), budget=120, key=key, covariates=[], **MEAN)
    choice.to_sheet(path := tmp_path / "1.csv", show=show, answers="number")
    labels = {"label: y": choice.table.id[choice.rows].to_numpy()}
    return choice.table, pd.read_csv(path).assign(**labels)[["ppci_row", *show, *labels]]


def sorted_apart(sheet, rows=slice(None)):
    order = np.arange(len(sheet))
    order[rows] = order[rows][np.argsort(sheet.iloc[rows, 1].to_numpy(), kind="stable")]
    return sheet.iloc[order].assign(ppci_row=sheet.ppci_row.to_numpy()).reset_index(drop=True)


def retyped(sheet):
    changes = {
        "text": lambda text: text.str.encode("utf-8").str.decode("latin-1").str[:255],
        "x": lambda x: x.round(),
        "day": lambda day: pd.to_datetime(day).dt.strftime("%d/%m/%y"),
    }
    return sheet.assign(
        **{name: how(sheet[name]) for name, how in changes.items() if name in sheet}
    )


SHOWN = [["text"], ["id"], ["topic"], ["age", "flag"], ["text", "x", "day", "age"]]


@pytest.mark.parametrize("key", [None, "id"])
@pytest.mark.parametrize("show", SHOWN)
def test_a_sheet_sorted_without_its_rows_names_is_refused(tmp_path, show, key):
    table, sheet = filled(tmp_path, show, key)
    for altered in (sorted_apart(sheet), retyped(sorted_apart(sheet, slice(40, 70)))):
        with pytest.raises(ppci.InputError, match="Undo the sort") as caught:
            ppci.collect(table, altered)
        assert caught.value.code == "altered-sheet"


@pytest.mark.parametrize("key", [None, "id"])
@pytest.mark.parametrize("show", [*SHOWN, ["x"], ["day"], ["flag"]])
def test_innocent_changes_lose_no_label(tmp_path, show, key):
    table, sheet = filled(tmp_path, show, key)
    edited = sheet.copy()
    edited.iloc[:3, 1] = sheet.iloc[50:53, 1].to_numpy()
    for one in (retyped(sheet), edited, sheet.drop(columns=show[0]), sheet.sort_values(show[0])):
        rows = ppci.collect(table, one).dropna(subset="y")
        assert len(rows) == 120 and (rows.y == rows.id).all()


@pytest.mark.parametrize("show", [["flag"], ["age", "flag"], ["text", "x", "day", "age", "flag"]])
def test_a_table_may_be_corrected_meanwhile(tmp_path, show):
    table, sheet = filled(tmp_path, show)
    assert (
        ppci.collect(table.assign(flag=1 - table.flag, age=table.age + 1), sheet).y.count() == 120
    )


def test_texts_that_were_exchanged_in_the_table_do_not_blame_the_sheet(tmp_path):
    table, sheet = filled(tmp_path, ["text"], "id")
    rows = table.index[table.label_chosen == 1][:10]
    table.loc[rows, "text"] = table.text[rows[::-1]].to_numpy()
    with pytest.warns(ppci.PPCIWarning, match="have changed"):
        assert ppci.collect(table, sheet).y.count() == 120


@pytest.mark.parametrize("key", [None, "id"])
def test_the_advice_recovers_every_label(tmp_path, key):
    table, sheet = filled(tmp_path, ["id", "text"], key)
    with pytest.raises(ppci.InputError, match=r"delete the column 'ppci_row' .* key='id'"):
        ppci.collect(table, sheet := sorted_apart(sheet), key="id")
    with warnings.catch_warnings(action="error"):
        rows = ppci.collect(table, sheet.drop(columns="ppci_row"), key="id").dropna(subset="y")
    assert len(rows) == 120 and (rows.y == rows.id).all()
