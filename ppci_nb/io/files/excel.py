"""Excel workbooks: which sheet holds the table, and the table that it shows."""

from __future__ import annotations

import re
import zipfile
from bisect import bisect_left, bisect_right
from collections.abc import Container, Hashable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import pandas as pd
import pyarrow as pa
from openpyxl import load_workbook
from openpyxl.utils import get_column_letter, range_boundaries
from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

from ppci_nb import wording
from ppci_nb.errors import InputError, did_you_mean
from ppci_nb.io.files.access import Options, how_to_set
from ppci_nb.io.files.sniffing import UNNAMED, find_header, find_notations, refuse_total, remarks
from ppci_nb.io.limits import MAX_BYTES
from ppci_nb.io.origin import FILE_DATE_ORDERS, listed, show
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
        sheet = choose_sheet(book, file)
        on_sheet = [] if file.sheet is not None else _sheet_notes(book, sheet, file)
        count, merged = survey(sheet)
        if most is None and count > MAX_SHEET_CELLS:
            raise too_large(file.name, f"has {count:,} cells")
        cells = read_cells(sheet, None if most is None else most + _HEAD_ROWS)
    if file.is_all_used:  # Before they can be mistaken for a lack of rows.
        _refuse_uncomputed(cells, bool(is_stale), file, ())
    places = sorted({place for row in cells.rows.values() for place in row})
    if len(cells.rows) * len(places) > 2 * MAX_SHEET_CELLS:
        raise too_large(file.name, f"has {len(cells.rows):,} rows in {len(places):,} columns")
    head = [
        (number, [_text(row.get(place)) for place in range(1, places[-1] + 1)])
        for number, row in islice(cells.rows.items(), _HEAD_ROWS)
    ]
    line, every_name = find_header(head, file)
    name_of = {place: every_name[place - 1] for place in places}
    unused = {place for place, name in name_of.items() if not file.is_used(name)}
    _refuse_uncomputed(cells, bool(is_stale), file, unused)
    notes = _fill_merged(cells, merged, line, name_of)
    body = {number: row for number, row in cells.rows.items() if number > line}
    if body:
        last = max(body)
        refuse_total([body[last].get(place) for place in places], file)
        _refuse_summary(cells, min(body), last, file)
    columns = [[row.get(place) for row in body.values()] for place in places]
    frame, on_notation = _typed(list(name_of.values()), columns, file)
    if cells.hidden_rows:
        hidden = wording.count(cells.hidden_rows, "hidden or filtered row")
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
    orders = zip(names, (notation.order for notation in notations), strict=True)
    frame.attrs[FILE_DATE_ORDERS] = [(name, order) for name, order in orders if order]
    return frame, dict(remarks(names, notations).items())


def choose_sheet(book: Any, file: Options) -> Any:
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
    others = [other.sheet_state for other in book.worksheets if other is not sheet]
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


def _refuse_uncomputed(cells: Cells, is_stale: bool, file: Options, unused: Container[int]) -> None:
    """Programs that write formulas store no result, or 0 with a request to compute them all."""
    lacking = cells.uncomputed or (cells.zeros if is_stale and not cells.has_results else [])
    below_titles = next((number for number, row in cells.rows.items() if len(row) > 1), 0)
    for row, column in lacking:
        if column not in unused and (row >= below_titles or len(lacking) > 5):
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
        is_in_last_row = found and address(row, column) == f"{found[1]}{last}"
        if found and is_in_last_row and int(found[2]) <= first < int(found[3]):
            raise InputError(
                f"The last row of {file.name} seems to sum up the others: {address(row, column)} "
                f"is ={formula}. Delete it, so that each row is one unit.",
                code="row-of-totals",
            )


def _text(cell: Any) -> str:
    return "" if cell is None else str(cell).strip()


# The cells of one Excel sheet, held sparsely: a stray cell far away costs nothing.

MAX_SHEET_CELLS = 20_000_000
"""Each cell passes through a Python object, so far fewer fit than in other formats."""
_MAX_SHARED_BYTES = 200_000_000
_BLOCK = 1 << 20
_MERGE = re.compile(rb"mergeCell\s+ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")


@dataclass
class Cells:
    """Rows and columns count from 1."""

    rows: dict[int, dict[int, Any]] = field(default_factory=dict)
    """Only those that hold a value."""
    uncomputed: list[tuple[int, int]] = field(default_factory=list)
    """The row and column of each formula that has no stored result."""
    zeros: list[tuple[int, int]] = field(default_factory=list)
    """Those of the formulas whose result is 0, as long as no formula has another."""
    has_results: bool = False
    last_formulas: dict[int, tuple[int, str]] = field(default_factory=dict)
    """By column, the row and the text of its lowest formula."""
    hidden_rows: int = 0


class _Parser(WorkSheetParser):  # type: ignore[misc]
    """openpyxl's public readers give a formula or its result, never both, and pad every row."""

    def parse_cell(self, element: Any) -> dict[str, Any]:
        cell: dict[str, Any] = super().parse_cell(element)
        if (formula := element.find(FORMULA_TAG)) is not None:
            cell["formula"] = formula.text or ""
        return cell


def read_cells(sheet: Any, most: int | None) -> Cells:
    """Down to the last of `most` rows that hold something."""
    book, found = sheet.parent, Cells()
    with sheet._get_source() as source:
        formats = book.epoch, book._date_formats, book._timedelta_formats
        parser = _Parser(source, sheet._shared_strings, True, *formats)
        for number, cells in parser.parse():
            if values := {c["column"]: c["value"] for c in cells if _is_value(c["value"])}:
                found.rows[number] = values
            marks = parser.row_dimensions.pop(str(number), {})
            found.hidden_rows += bool(values) and marks.get("hidden") in ("1", "true")
            for cell in (cell for cell in cells if "formula" in cell):
                found.last_formulas[cell["column"]] = number, cell["formula"]
                # The result "" is stored as no value, but with the type of text.
                if cell["value"] is None and cell["data_type"] not in ("str", "inlineStr"):
                    found.uncomputed.append((number, cell["column"]))
                elif cell["value"] != 0 or cell["data_type"] != "n":
                    found.has_results = True
                elif not found.has_results:
                    found.zeros.append((number, cell["column"]))
            if most is not None and len(found.rows) >= most:
                break
    return found


def survey(sheet: Any) -> tuple[int, list[tuple[int, int, int, int]]]:
    """Without parsing: how many cells have content, and each merged range's left, top, right and
    bottom, which are stored after all the rows."""
    count, merged, tail = 0, dict[bytes, None](), b""
    with sheet._get_source() as source:
        for block in _blocks(source):
            count += block.count(b"</c>") + block.count(b":c>") // 2
            merged.update(dict.fromkeys(_MERGE.findall((text := tail + block).rpartition(b"<")[0])))
            tail = text[text.rfind(b"<") :]
    return count, [range_boundaries(reference.decode()) for reference in merged]


def check_archive(archive: zipfile.ZipFile, name: str) -> None:
    """Refuse, before openpyxl loads them, parts that unpack to more than it could hold."""
    for part in archive.infolist():
        is_sheet = "worksheets/" in part.filename
        if not (is_sheet or re.search(r"(?i)(strings|styles|workbook)\.xml$", part.filename)):
            continue
        if part.file_size > (MAX_BYTES if is_sheet else _MAX_SHARED_BYTES):
            raise too_large(name, f"unpacks to over {part.file_size / 1e9:.1f} GB")
        if part.file_size > 16 * _BLOCK:
            with archive.open(part) as source:
                if any(len(block) == _BLOCK and b"<" not in block for block in _blocks(source)):
                    raise too_large(name, "has a cell of over a million characters")


def too_large(name: str, problem: str) -> InputError:
    return InputError(
        f"{name} {problem}, which is beyond the limit on memory for a workbook. Save the table as "
        "CSV or Parquet.",
        code="too-large",
    )


def address(row: int, column: int) -> str:
    return f"{get_column_letter(column)}{row}"


def _blocks(source: Any) -> Iterator[bytes]:
    return iter(lambda: source.read(_BLOCK), b"")


def _is_value(value: Any) -> bool:
    return value is not None and not (isinstance(value, str) and not value.strip())
