"""The file that a spreadsheet program made of a sheet, and its rows as that program shows them."""

from __future__ import annotations

import csv
import os
import re
from collections.abc import Hashable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd

from ppci_nb.io.files import File, find_format
from ppci_nb.io.files.access import find_encoding, open_text
from ppci_nb.io.files.delimited import Delimited
from ppci_nb.io.origin import Origin
from ppci_nb.io.sheets.layout import ROW

_SEPARATOR = re.compile(f'{ROW}"*([,;\t])')
_LONGEST_HEADER = 100_000


def as_saved(source: Any) -> Any:
    """A text file with its separator, for which the | between answers could be mistaken."""
    file = File(source) if isinstance(source, str | os.PathLike) else source
    if not isinstance(file, File) or file.separator is not None:
        return file
    # Reading it says what is wrong with it.
    with suppress(Exception):
        if find_format(file) == "text":
            with open_text(file, find_encoding(file, 1)[0]) as text:
                if found := _SEPARATOR.search(text.readline(_LONGEST_HEADER)):
                    return replace(file, separator=found[1])
    return file


@dataclass(frozen=True, eq=False)
class SheetOrigin(Origin):
    """Names a row by its number in a spreadsheet, and by its key."""

    file: File | None = None
    size: int = 0
    """How many rows were read from the file."""
    keys: Mapping[Hashable, str] = field(default_factory=dict)
    """As in "id 'A-17'", by the sheet's index."""

    def at(self, index: pd.Index, place: int) -> str:
        label = index[place]
        row = f"in row {self._numbers[label]}" if self._numbers else super().at(index, place)
        return f"{row} ({self.keys[label]})" if label in self.keys else row

    @cached_property
    def _numbers(self) -> list[int]:
        """The file is read again, since its table lacks the titles and the blank rows."""
        numbers = [] if self.file is None else _filled_rows(self.file)
        return numbers[-self.size :] if len(numbers) > self.size else []


def _filled_rows(file: File) -> list[int]:
    """Their numbers; none if it is in no format that a spreadsheet opens."""
    if (kind := find_format(file)) == "Excel":
        from openpyxl import load_workbook

        from ppci_nb.io.files.excel import choose_sheet, read_cells

        with (
            open(file.location, "rb") as stream,
            closing(load_workbook(stream, read_only=True, keep_links=False)) as book,
        ):
            return [*read_cells(choose_sheet(book, file), None).rows]
    if kind != "text":
        return []
    form = Delimited(file, glance=True)
    with suppress(csv.Error, ValueError), open_text(file, form.encoding) as text:
        rows = enumerate(csv.reader(text, delimiter=form.separator, skipinitialspace=True), 1)
        return [number for number, cells in rows if any(map(str.strip, cells))]
    return []
