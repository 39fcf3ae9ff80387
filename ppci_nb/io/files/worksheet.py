"""The cells of one Excel sheet, held sparsely: a stray cell far away costs nothing."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from openpyxl.utils import get_column_letter, range_boundaries
from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

from ppci_nb.errors import InputError
from ppci_nb.io.limits import MAX_BYTES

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
    return count, [range_boundaries(own.decode()) for own in merged]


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
