"""A sheet of rows to label, for a spreadsheet program; and its labels, once that has saved it."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Integers
from ppci_nb.errors import InputError
from ppci_nb.io.digests import digest, spellings
from ppci_nb.io.origin import Origin, listed
from ppci_nb.io.spelling import tidy
from ppci_nb.io.tables import read_table
from ppci_nb.io.writing import PathLike, as_path, replacing

KEY, ANSWER = "ppci_row", "label: "
"""The first column's name, and what the name of each column to fill in starts with."""
# A row's number; then a mark for the name of each of a few columns, and one for its cells in them.
_KEY_CELL = re.compile(r"row (\d{1,18}) \[([0-9a-f]*):([0-9a-f]{4})\]", re.IGNORECASE)
_MARK, _MARKED_COLUMNS = 4, 3
_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{2,4}|\d{1,2}[- ](Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"
)
_STARTS_A_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
# XML cannot hold these, and they show as nothing.
_UNWRITABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_LONGEST_CELL, _CUT = 32_000, " … [cut here, as a cell holds no more]"
_NARROW, _WIDE, _LINE_HEIGHT, _TALLEST = 14, 90, 15, 400


def write_sheet(path: PathLike, keys: list[str], shown: pd.DataFrame, asked: pd.DataFrame) -> None:
    target = check_new_sheet(path)
    header = [KEY, *map(str, shown.columns), *(f"{ANSWER}{name}" for name in asked.columns)]
    cells = np.hstack([table.astype(object).to_numpy() for table in (shown, asked)])
    rows = [[key, *map(_cell, row)] for key, row in zip(keys, cells, strict=True)]
    content = (_as_csv if target.suffix.lower() == ".csv" else _as_workbook)(
        [list(map(_cell, header)), *rows], asked.shape[1]
    )
    with replacing(target) as temporary:
        temporary.write_bytes(content)


def row_keys(table: pd.DataFrame, places: Integers) -> list[str]:
    """By these, labels find their way back. The marks are of the columns that vary most."""
    rows = table.iloc[places]
    variety = [len({*spellings(column)}) for _, column in rows.items()]
    return _keys(
        rows.iloc[:, np.argsort(np.negative(variety), kind="stable")[:_MARKED_COLUMNS]], places
    )


def _keys(rows: pd.DataFrame, places: Integers) -> list[str]:
    names = "".join(digest(str(name))[:_MARK] for name in rows.columns)
    cells = zip(places.tolist(), *(spellings(column) for _, column in rows.items()), strict=True)
    return [f"row {place + 1} [{names}:{digest(row)[:_MARK]}]" for place, *row in cells]


def check_new_sheet(path: PathLike) -> Path:
    target = as_path(path)
    if target.suffix.lower() not in (".csv", ".xlsx"):
        raise InputError(
            f"A sheet to fill in is a .xlsx or a .csv file, not {target.name}.",
            code="unknown-format",
        )
    if target.exists():
        raise InputError(
            f"{target} exists, and may hold labels. Give this sheet another name.",
            code="file-exists",
        )
    return target


def read_sheet(source: Any, table: pd.DataFrame) -> pd.DataFrame:
    """The columns that were to be filled in, indexed by the rows' positions in `table`."""
    sheet = read_table(source)
    origin = Origin.of(sheet, "the sheet")
    # A program that missed the encoding leaves the byte-order mark, and quotes, in the first name.
    names = {name: str(name).strip().removeprefix("ï»¿").strip('"') for name in sheet.columns}
    asked = {
        name: plain.removeprefix(ANSWER)
        for name, plain in names.items()
        if plain.startswith(ANSWER)
    }
    keys = [name for name, plain in names.items() if plain == KEY]
    if len(keys) != 1 or not asked:
        raise InputError(
            f"In {origin.table}, there must be a column {KEY!r} and one that starts with "
            f"{ANSWER!r}, as when it was written. It has {listed(sheet.columns)}.",
            code="altered-sheet",
        )
    answers = pd.DataFrame({asked[name]: _answers(sheet[name], origin) for name in asked})
    is_used = (sheet[keys[0]].notna() | answers.notna().any(axis=1)).to_numpy()
    key = sheet[keys[0]][is_used]
    found = [_KEY_CELL.fullmatch(str(cell).strip()) for cell in key]
    places = pd.Index([int(match[1]) - 1 if match else -1 for match in found], dtype=np.int64)
    for is_bad, problem in ((places < 0, "was altered"), (places.duplicated(), "repeats rows")):
        if is_bad.any():
            raise origin.refuse(
                key,
                is_bad,
                problem,
                "Restore those cells, or delete their rows.",
                code="altered-sheet",
            )
    marks = np.array([match[2].lower() for match in found if match])
    by_mark, is_stray = (
        {digest(str(name))[:_MARK]: name for name in table.columns},
        places >= len(table),
    )
    for joined in np.unique(marks):
        alike = np.flatnonzero((marks == joined) & ~is_stray)
        marked = [by_mark.get(joined[at : at + _MARK]) for at in range(0, len(joined), _MARK)]
        rows = table.iloc[places[alike]][[name for name in marked if name is not None]]
        is_stray[alike] = key.iloc[alike].str.strip().str.lower() != _keys(
            rows, places[alike].to_numpy()
        )
    if is_stray.any():
        remedy = (
            "Give the table that was made with the sheet, with its rows in order and unchanged."
        )
        raise origin.refuse(
            key, is_stray, "names rows that are others in this table", remedy, code="other-table"
        )
    return answers[is_used].set_axis(places)


def _answers(column: pd.Series, origin: Origin) -> pd.Series:
    values = [None if pd.isna(cell) else tidy(cell) for cell in column.tolist()]
    is_date = np.array(
        [
            isinstance(value, date | time | timedelta) or _DATE.fullmatch(str(value))
            for value in values
        ],
        bool,
    )
    if is_date.any():
        remedy = "A spreadsheet makes one of a label such as 1-2. Type an apostrophe before it."
        raise origin.refuse(column, is_date, "has dates or times", remedy, code="stray-values")
    return pd.Series(values, column.index, dtype=object)


def _cell(value: Any) -> str | float | None:
    """Numbers that a spreadsheet keeps exactly stay numbers. All else is text."""
    if value is None or (np.ndim(value) == 0 and pd.isna(value)):
        return None
    if isinstance(value, int | float | np.number) and not isinstance(value, bool | np.timedelta64):
        return np.asarray(value).item() if abs(float(value)) < 1e15 else str(value)
    text = _UNWRITABLE.sub("\N{REPLACEMENT CHARACTER}", str(value))
    return text if len(text) <= _LONGEST_CELL else text[:_LONGEST_CELL] + _CUT


def _as_csv(rows: list[list[Any]], asked: int) -> bytes:
    """An apostrophe keeps text from being a formula. Excel needs the BOM to see UTF-8."""

    def guarded(row: list[Any]) -> Iterator[Any]:
        for cell in row:
            yield f"'{cell}" if isinstance(cell, str) and _STARTS_A_FORMULA.match(cell) else cell

    text = io.StringIO()
    # All text is quoted, lest a program that splits at semicolons find a formula within a cell.
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(map(guarded, rows))
    return text.getvalue().encode("utf-8-sig")


def _as_workbook(rows: list[list[Any]], asked: int) -> bytes:
    from openpyxl import Workbook
    from openpyxl.styles import Alignment, Font, PatternFill

    book = Workbook()
    sheet, wrapped = book.active, Alignment(wrap_text=True, vertical="top")
    sheet.title, sheet.freeze_panes = "To label", "B2"
    longest = [max(len(str(cell or "")) for cell in column) for column in zip(*rows, strict=True)]
    widths = np.clip(np.add(longest, 2), _NARROW, _WIDE)
    for number, row in enumerate(rows, 1):
        for place, value in enumerate(row, 1):
            cell = sheet.cell(number, place, value)
            cell.alignment = wrapped
            if isinstance(value, str):
                cell.data_type, cell.quotePrefix = "s", True
            if number == 1:
                cell.font = Font(bold=True)
                sheet.column_dimensions[cell.column_letter].width = int(widths[place - 1])
            elif place > len(row) - asked:
                cell.fill = PatternFill("solid", fgColor="FFF6D6")
        lines = max(
            sum(len(line) // width + 1 for line in str(value or "").split("\n"))
            for value, width in zip(row, widths, strict=True)
        )
        sheet.row_dimensions[number].height = int(min(_LINE_HEIGHT * lines + 3, _TALLEST))
    book.save(content := io.BytesIO())
    return content.getvalue()
