"""A sheet's own columns, and the cell by which each of its rows finds its way back.

That cell is `row 17 [marks:digest]`, or with a key `key A-17 [marks:digest]`. Each mark stands for
the name of a column, of which the key is the first. The digest is of the row's cells in those
columns. Later releases must read both forms.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
import pandas as pd

from ppci_nb.arrays import Integers
from ppci_nb.io.digests import digest, spellings
from ppci_nb.io.row_keys import RowKey

ROW, WHO = "ppci_row", "labeled by"
LABEL, ANSWERS, RATERS = "label: ", "answers: ", "raters: "
"""Each is followed by the name of a column to fill in. A mean rating lists its raters' columns."""

_CELL = re.compile(r"(?:row (\d{1,18})|key (.+)) \[([0-9a-f]*):([0-9a-f]{4})\]", re.IGNORECASE)
_ESCAPED = re.compile("[%\x00-\x1f\ufffe\uffff]")
_MARK, _MARKED_COLUMNS = 4, 3


@dataclass(frozen=True)
class RowCell:
    name: int | str
    """A position from zero, or a key."""
    marks: str
    digest: str

    @classmethod
    def parse(cls, cell: Any) -> RowCell | None:
        if (found := _CELL.fullmatch(str(cell).strip())) is None:
            return None
        number, key, marks, of_cells = found.groups()
        return cls(int(number) - 1 if number else unquote(key), marks.lower(), of_cells.lower())

    def __str__(self) -> str:
        if isinstance(self.name, int):
            return f"row {self.name + 1} [{self.marks}:{self.digest}]"
        key = _ESCAPED.sub(lambda letter: quote(letter[0]), self.name)
        return f"key {key} [{self.marks}:{self.digest}]"


def row_keys(table: pd.DataFrame, places: Integers, key: RowKey | None = None) -> list[str]:
    """The cell of each of these rows. The marks are of the columns that vary most."""
    rows = table.iloc[places]
    if key is not None:
        rows = rows.drop(columns=[key.column], errors="ignore")
    variety = [len({*spellings(column)}) for _, column in rows.items()]
    marked = rows.iloc[:, np.argsort(np.negative(variety), kind="stable")[:_MARKED_COLUMNS]]
    names = places.tolist() if key is None else key.names[places].tolist()
    marks = "".join(map(_mark, [*([] if key is None else [key.column]), *marked.columns]))
    return [
        str(RowCell(name, marks, row)) for name, row in zip(names, row_digests(marked), strict=True)
    ]


def joined(words: Iterable[Any]) -> str:
    """A list in one cell, which `parted` reads."""
    return " | ".join(str(word).replace("|", r"\|") for word in words)


def parted(text: str) -> list[str]:
    return [word.replace(r"\|", "|") for word in text.split(" | ")]


def is_a_statement(text: str) -> bool:
    """Whether it lists answers or raters, as no label does."""
    return " | " in text or text.casefold().startswith(("one of: ", "likely: ", "a number"))


def row_digests(rows: pd.DataFrame) -> list[str]:
    cells = zip(range(len(rows)), *(spellings(column) for _, column in rows.items()), strict=True)
    return [digest(row)[:_MARK] for _, *row in cells]


def marked_columns(marks: str, names: Sequence[Hashable]) -> list[Hashable | None]:
    """Of these names, the one that each mark stands for."""
    by_mark = {_mark(name): name for name in names}
    return [by_mark.get(marks[at : at + _MARK]) for at in range(0, len(marks), _MARK)]


def _mark(name: Hashable) -> str:
    return digest(str(name))[:_MARK]
