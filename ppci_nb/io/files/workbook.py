"""Excel workbooks."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import closing
from itertools import islice
from typing import Any

import pandas as pd
import pyarrow as pa

from ppci_nb.errors import InputError, did_you_mean
from ppci_nb.io.files.header import find_header, refuse_total
from ppci_nb.io.files.notation import find_notations, remarks
from ppci_nb.io.files.options import Options, how_to_set
from ppci_nb.io.origin import listed
from ppci_nb.io.spelling import as_number

_HEAD_ROWS = 300


def read_workbook(file: Options, most: int | None) -> tuple[pd.DataFrame, dict[Hashable, str]]:
    """One sheet, and notes on how it was read."""
    from openpyxl import load_workbook

    limit = None if most is None else most + _HEAD_ROWS
    with open(file.location, "rb") as stream:
        with closing(load_workbook(stream, read_only=True, data_only=True)) as book:
            title, others = _choose_sheet(book, file), len(book.worksheets) > 1
            rows = _rows(book[title], limit)
        if any(None in row for row in rows):
            with closing(load_workbook(stream, read_only=True)) as book:
                _refuse_uncomputed(rows, _rows(book[title], limit), file)
    width = max(map(len, rows), default=0)
    rows = [[*row, *[None] * (width - len(row))] for row in rows]
    head = [(n, [_text(cell) for cell in row]) for n, row in enumerate(rows[:_HEAD_ROWS], 1)]
    line, names = find_header(head, file)
    body = [row for row in rows[line:] if any(map(_text, row))]
    if body:
        refuse_total(body[-1], file)
    columns = [[row[place] for row in body] for place in range(width)]
    texts = [
        pa.array([c if isinstance(c, str) else None for c in each], pa.string()) for each in columns
    ]
    notations = find_notations(names, texts, "", file)
    typed = {}
    for place, (cells, text, notation) in enumerate(zip(columns, texts, notations, strict=True)):
        read = notation.convert(text).to_pylist()
        merged = [
            new if isinstance(old, str) else old for old, new in zip(cells, read, strict=True)
        ]
        typed[place] = pd.Series(merged, dtype=None if merged else object)
    frame = pd.DataFrame(typed)
    frame.columns = pd.Index(names)
    notes: dict[Hashable, str] = dict(remarks(names, notations).items())
    if others and file.sheet is None:
        notes[None] = f"The sheet {title!r} is read from {file.name}; the others hold no table."
    return frame, notes


def _choose_sheet(book: Any, file: Options) -> str:
    titles: list[str] = [sheet.title for sheet in book.worksheets]
    if file.sheet is not None:
        wanted = str(file.sheet).strip()
        for title in titles:
            if title.strip().casefold() == wanted.casefold():
                return title
        if isinstance(number := as_number(wanted), int) and 1 <= number <= len(titles):
            return titles[number - 1]
        raise InputError(
            f"{file.name} has no sheet {file.sheet!r}.{did_you_mean(wanted, titles)} Its sheets, "
            f"numbered from 1, are {listed(titles, 12)}."
        )
    # Notes and cover pages have few rows with more than one cell, and few numbers.
    tables = [
        title
        for title in titles
        if sum(
            sum(cell is not None for cell in row) > 1
            or any(isinstance(c, int | float) for c in row)
            for row in _rows(book[title], _HEAD_ROWS)
        )
        > 5
    ] or [title for title in titles if any(map(any, _rows(book[title], _HEAD_ROWS)))]
    if len(tables) > 1:
        raise InputError(
            f"{file.name} has several sheets with data ({listed(tables)}). Choose one, as in "
            f"{how_to_set('sheet', tables[0])}."
        )
    return (tables or titles)[0]


def _rows(sheet: Any, most: int | None) -> list[Any]:
    sheet.reset_dimensions()  # some programs record them wrongly
    return list(islice(sheet.iter_rows(values_only=True), most))


def _refuse_uncomputed(values: list[Any], formulas: list[Any], file: Options) -> None:
    """Refuse a column of formulas with no stored results, which would pass for gaps."""
    computed: dict[int, bool] = {}
    for row, written in zip(values, formulas, strict=False):
        for place, (value, formula) in enumerate(zip(row, written, strict=False)):
            if isinstance(formula, str) and formula.startswith("="):
                computed[place] = computed.get(place, False) or value is not None
    for place in (place for place, done in computed.items() if not done):
        raise InputError(
            f"Column {place + 1} of {file.name} has formulas whose results were never stored. "
            "Open the workbook in a spreadsheet program and save it."
        )


def _text(cell: Any) -> str:
    return "" if cell is None else str(cell).strip()
