"""A sheet to fill in, in which users' text stays text."""

from __future__ import annotations

import csv
import errno
import io
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ppci_nb.errors import InputError
from ppci_nb.io.sheets.layout import ANSWERS, LABEL, RATERS, ROW, joined
from ppci_nb.io.writing import PathLike, as_path, replacing
from ppci_nb.ranges import require_few

_STARTS_A_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
# XML cannot hold these, and they show as nothing.
_UNWRITABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_LONGEST_CELL, _CUT = 32_000, " … [cut here, as a cell holds no more]"
_NARROW, _WIDE, _LINE_HEIGHT, _TALLEST = 14, 90, 15, 400
_LARGEST, _LONGEST_MESSAGE = 1e300, 250


class Offer(Protocol):
    """The answers that a column takes."""

    @property
    def values(self) -> Sequence[Any]: ...

    @property
    def bounds(self) -> tuple[float, float]: ...

    @property
    def is_open(self) -> bool: ...

    def describe(self) -> str: ...


def write_sheet(
    path: PathLike,
    keys: list[str],
    shown: pd.DataFrame,
    asked: pd.DataFrame,
    offers: Sequence[Offer],
    raters: Mapping[str, Sequence[Any]] | None = None,
) -> None:
    """With an offer for each column of `asked`. Every row has it, so any part of the sheet does."""
    target = _check_new_sheet(path)
    offered = {f"{RATERS}{name}": joined(names) for name, names in (raters or {}).items()}
    offered |= {
        f"{ANSWERS}{name}": text
        for name, offer in zip(asked.columns, offers, strict=True)
        if (text := offer.describe())
    }
    header = [ROW, *map(str, shown.columns), *offered, *(f"{LABEL}{name}" for name in asked)]
    cells = zip(keys, *(table.astype(object).to_numpy() for table in (shown, asked)), strict=True)
    body = [[key, *read, *offered.values(), *labels] for key, read, labels in cells]
    rows = [list(map(_cell, row)) for row in (header, *body)]
    with replacing(target) as temporary:  # Making a workbook takes room on the disk too.
        is_text = target.suffix.lower() == ".csv"
        temporary.write_bytes(_as_csv(rows) if is_text else _as_workbook(rows, offers))


def check_new_sheets(paths: Any) -> list[Path]:
    """From one path, or a list of them."""
    require_few("sheets", paths)
    targets = list(map(_check_new_sheet, paths if isinstance(paths, list | tuple) else [paths]))
    if len({target.resolve() for target in targets}) != max(len(targets), 1):
        raise InputError("Give each sheet a name of its own.", code="bad-option")
    return targets


def _check_new_sheet(path: PathLike) -> Path:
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


def _cell(value: Any) -> str | float | None:
    """Numbers that a spreadsheet keeps exactly stay numbers. All else is text."""
    if value is None or (np.ndim(value) == 0 and pd.isna(value)):
        return None
    if isinstance(value, int | float | np.number) and not isinstance(value, bool | np.timedelta64):
        return np.asarray(value).item() if abs(float(value)) < 1e15 else str(value)
    text = _UNWRITABLE.sub("\N{REPLACEMENT CHARACTER}", str(value))
    return text if (start := _start(text, _LONGEST_CELL)) == text else start + _CUT


def _start(text: str, length: int) -> str:
    """As Excel counts, an emoji takes two places."""
    return text.encode("utf-16-le")[: 2 * length].decode("utf-16-le", errors="ignore")


def _as_csv(rows: list[list[Any]]) -> bytes:
    """An apostrophe keeps text from being a formula. Excel needs the BOM to see UTF-8."""

    def guarded(row: list[Any]) -> Iterator[Any]:
        for cell in row:
            yield f"'{cell}" if isinstance(cell, str) and _STARTS_A_FORMULA.match(cell) else cell

    text = io.StringIO()
    # All text is quoted, lest a program that splits at semicolons find a formula within a cell.
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(map(guarded, rows))
    return text.getvalue().encode("utf-8-sig")


def _as_workbook(rows: list[list[Any]], offers: Sequence[Offer]) -> bytes:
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
            elif place > len(row) - len(offers):
                cell.fill = PatternFill("solid", fgColor="FFF6D6")
        lines = max(
            sum(len(line) // width + 1 for line in str(value or "").split("\n"))
            for value, width in zip(row, widths, strict=True)
        )
        sheet.row_dimensions[number].height = int(min(_LINE_HEIGHT * lines + 3, _TALLEST))
    for place, offer in enumerate(offers, len(rows[0]) - len(offers) + 1):
        if offer.describe() and len(rows) > 1:
            _add_validation(book, sheet.cell(1, place).column_letter, len(rows), offer)
    try:
        book.save(content := io.BytesIO())
    except Exception as error:
        # With lxml installed, openpyxl reports a full disk as in SerialisationError("IO_ENOSPC").
        if type(error).__name__ != "SerialisationError":
            raise
        number = getattr(errno, str(error).removeprefix("IO_"), errno.EIO)
        raise OSError(number, os.strerror(number)) from error
    return content.getvalue()


def _add_validation(book: Any, letter: str, last_row: int, offer: Offer) -> None:
    """A menu of classes, or a range. Written into the rule, a list could hold no comma."""
    from openpyxl.worksheet.datavalidation import DataValidation

    if offer.values:
        menu = book.create_sheet(f"Answers {letter}")
        menu.sheet_state = "hidden"
        for number, value in enumerate(map(_cell, offer.values), 1):
            cell = menu.cell(number, 1, value)
            if isinstance(value, str):
                cell.data_type, cell.quotePrefix = "s", True
        rule = DataValidation("list", f"'{menu.title}'!$A$1:$A${len(offer.values)}")
    else:
        low, high = (b if math.isfinite(b) else math.copysign(_LARGEST, b) for b in offer.bounds)
        rule = DataValidation("decimal", repr(float(low)), repr(float(high)), operator="between")
    rule.allow_blank = rule.showErrorMessage = True
    rule.errorStyle = "warning" if offer.is_open else "stop"
    rule.error = _start(f"The answer is {_cell(offer.describe())}", _LONGEST_MESSAGE)
    rule.add(f"{letter}2:{letter}{last_row}")
    book.active.add_data_validation(rule)
