"""Excel workbooks: which sheet holds the table, and the table that it shows."""

from __future__ import annotations

import re
import zipfile
from bisect import bisect_left, bisect_right
from collections.abc import Hashable, Sequence
from contextlib import closing
from itertools import islice
from typing import Any

import pandas as pd
import pyarrow as pa
from openpyxl import load_workbook

from ppci_nb.errors import InputError, did_you_mean
from ppci_nb.io.files.header import UNNAMED, find_header, refuse_total
from ppci_nb.io.files.notation import find_notations, remarks
from ppci_nb.io.files.options import Options, how_to_set
from ppci_nb.io.files.worksheet import (
    MAX_SHEET_CELLS,
    Cells,
    address,
    check_archive,
    read_cells,
    survey,
    too_large,
)
from ppci_nb.io.origin import counted, listed, show
from ppci_nb.io.spelling import as_number

_HEAD_ROWS = 300
_SUMMARY = re.compile(r"(?:SUM|AVERAGE|MEDIAN|SUBTOTAL)\((?:\d+,)?([A-Z]+)(\d+):\1(\d+)\)")


def read_workbook(file: Options, most: int | None) -> tuple[pd.DataFrame, dict[Hashable, str]]:
    """One sheet, and notes on how it was read."""
    with zipfile.ZipFile(file.location) as archive:
        check_archive(archive, file.name)
        is_stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    with (
        open(file.location, "rb") as stream,
        closing(load_workbook(stream, read_only=True, keep_links=False)) as book,
    ):
        sheet = _choose_sheet(book, file)
        on_sheet = [] if file.sheet is not None else _sheet_notes(book, sheet, file)
        count, merged = survey(sheet)
        if most is None and count > MAX_SHEET_CELLS:
            raise too_large(file.name, f"has {count:,} cells")
        cells = read_cells(sheet, None if most is None else most + _HEAD_ROWS)
    _refuse_uncomputed(cells, bool(is_stale), file)
    places = sorted({place for row in cells.rows.values() for place in row})
    if len(cells.rows) * len(places) > 2 * MAX_SHEET_CELLS:
        raise too_large(file.name, f"has {len(cells.rows):,} rows in {len(places):,} columns")
    head = [
        (number, [_text(row.get(place)) for place in range(1, places[-1] + 1)])
        for number, row in islice(cells.rows.items(), _HEAD_ROWS)
    ]
    line, every_name = find_header(head, file)
    name_of = {place: every_name[place - 1] for place in places}
    notes = _fill_merged(cells, merged, line, name_of)
    body = {number: row for number, row in cells.rows.items() if number > line}
    if body:
        last = max(body)
        refuse_total([body[last].get(place) for place in places], file)
        _refuse_summary(cells, min(body), last, file)
    columns = [[row.get(place) for row in body.values()] for place in places]
    frame, on_notation = _typed(list(name_of.values()), columns, file)
    if cells.hidden_rows:
        hidden = counted(cells.hidden_rows, "hidden or filtered row")
        on_sheet.append(f"The table in {file.name} is read whole, with its {hidden}.")
    return frame, on_notation | notes | ({None: " ".join(on_sheet)} if on_sheet else {})


def _typed(
    names: list[str], columns: Sequence[list[Any]], file: Options
) -> tuple[pd.DataFrame, dict[Hashable, str]]:
    texts = [
        pa.array([c if isinstance(c, str) else None for c in each], pa.string()) for each in columns
    ]
    notations = find_notations(names, texts, "", file)
    typed = {}
    for place, (cells, text, notation) in enumerate(zip(columns, texts, notations, strict=True)):
        read = notation.convert(text).to_pylist()
        values = [
            new if isinstance(old, str) else old for old, new in zip(cells, read, strict=True)
        ]
        typed[place] = pd.Series(values, dtype=None if values else object)
    frame = pd.DataFrame(typed)
    frame.columns = pd.Index(names)
    return frame, dict(remarks(names, notations).items())


def _choose_sheet(book: Any, file: Options) -> Any:
    titles: list[str] = [sheet.title for sheet in book.worksheets]
    if file.sheet is not None:
        wanted = str(file.sheet).strip()
        for title in titles:
            if title.strip().casefold() == wanted.casefold():
                return book[title]
        if isinstance(number := as_number(wanted), int) and 1 <= number <= len(titles):
            return book[titles[number - 1]]
        raise InputError(
            f"{file.name} has no sheet {file.sheet!r}.{did_you_mean(wanted, titles)} Its sheets, "
            f"numbered from 1, are {listed(titles, 12)}.",
            code="unknown-sheet",
            option="sheet",
        )
    heads = {title: read_cells(book[title], _HEAD_ROWS) for title in titles}
    visible = [title for title in titles if book[title].sheet_state == "visible"]
    tables = (
        [title for title in visible if _is_table(heads[title])]
        or [title for title in titles if _is_table(heads[title])]
        or [title for title in visible if heads[title].rows]
    )
    if len(tables) > 1:
        raise InputError(
            f"{file.name} has several sheets with data ({listed(tables)}). Choose one, as in "
            f"{how_to_set('sheet', tables[0])}.",
            code="several-tables",
            option="sheet",
        )
    return book[(tables or titles)[0]]


def _is_table(head: Cells) -> bool:
    """Notes and cover pages have few rows with more than one cell, and few numbers."""
    full = {
        number
        for number, row in head.rows.items()
        if len(row) > 1 or any(isinstance(cell, int | float) for cell in row.values())
    }
    return len(full | {number for number, _ in head.uncomputed}) > 5


def _sheet_notes(book: Any, sheet: Any, file: Options) -> list[str]:
    others = [own.sheet_state for own in book.worksheets if own is not sheet]
    which = "sheet" if sheet.sheet_state == "visible" else "hidden sheet"
    reason = "hold no table" if set(others) == {"visible"} else "are hidden or hold no table"
    note = f"The {which} {sheet.title!r} is read from {file.name}; the others {reason}."
    return [note] if others else []


def _fill_merged(
    cells: Cells, merged: Sequence[tuple[int, int, int, int]], line: int, name_of: dict[int, str]
) -> dict[Hashable, str]:
    """A merged cell's value is stored at its top left, and belongs to each row beside it."""
    numbers, notes = sorted(cells.rows), dict[Hashable, str]()
    for left, top, right, bottom in merged:
        value = cells.rows.get(top, {}).get(left)
        if value is None or bottom < line:
            continue
        if top <= line:
            if name_of[left].startswith(UNNAMED):
                name_of[left] = _text(value)
            continue
        for number in numbers[bisect_left(numbers, top) : bisect_right(numbers, bottom)]:
            cells.rows[number][left] = value
        for place in filter(name_of.__contains__, range(left, right + 1)):
            reading = "counts in each of its rows" if place == left else "counts only at its left"
            notes.setdefault(
                name_of[place],
                f"Column {show(name_of[place])} has merged cells, such as {address(top, left)}:"
                f"{address(bottom, right)}. The value of one {reading}.",
            )
    return notes


def _refuse_uncomputed(cells: Cells, is_stale: bool, file: Options) -> None:
    """Programs that write formulas store no result, or 0 with a request to compute them all."""
    lacking = cells.uncomputed or (cells.zeros if is_stale and not cells.has_results else [])
    below_titles = next((number for number, row in cells.rows.items() if len(row) > 1), 0)
    for row, column in lacking:
        if row >= below_titles or len(lacking) > 5:
            raise InputError(
                f"{file.name} has formulas whose results were never stored, as in cell "
                f"{address(row, column)}. Open the workbook in a spreadsheet program, have it "
                "recalculate all cells, and save it.",
                code="uncomputed-formulas",
            )


def _refuse_summary(cells: Cells, first: int, last: int, file: Options) -> None:
    """A last row may sum up the others without saying so."""
    for column, (row, formula) in cells.last_formulas.items():
        found = _SUMMARY.fullmatch(formula.replace("$", ""))
        is_own = found and address(row, column) == f"{found[1]}{last}"
        if found and is_own and int(found[2]) <= first < int(found[3]):
            raise InputError(
                f"The last row of {file.name} seems to sum up the others: {address(row, column)} "
                f"is ={formula}. Delete it, so that each row is one unit.",
                code="row-of-totals",
            )


def _text(cell: Any) -> str:
    return "" if cell is None else str(cell).strip()
