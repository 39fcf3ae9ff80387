"""Where values came from, for messages that name the table, the column and example rows."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppci_nb import wording
from ppci_nb.errors import InputError, did_you_mean

FILE_NAME = "ppci_file"
"""The key in `DataFrame.attrs` of the name of the file that a frame was read from."""
FILE_NOTES = "ppci_notes"
"""The key of notes on how it was read, each with the column that it concerns, or None."""
FILE_DATE_ORDERS = "ppci_date_orders"
"""The key of the columns whose dates had the day or the month first, each with that order."""
FILE_INDEX = "ppci_index"
"""The key of the columns that pandas stored as a frame's index."""
_TABLE = "ppci_table"


@dataclass(frozen=True)
class Origin:
    table: str
    """As it stands in a sentence, such as "the unlabeled table (survey.csv)"."""
    in_file: bool = False
    """A file's rows are counted from one; a frame's go by its index."""

    @classmethod
    def of(cls, frame: pd.DataFrame, table: str) -> Origin:
        name = frame.attrs.get(FILE_NAME)
        return cls(f"{table} ({name})", True) if name else cls(table)

    def refuse(
        self,
        column: pd.Series,
        bad: NDArray[Any],
        problem: str,
        remedy: str,
        *,
        code: str = "bad-values",
        option: str | None = None,
        most: int = 3,
    ) -> InputError:
        """The error for the rows of `column` that the mask `bad` marks."""
        places = np.flatnonzero(bad)
        examples = ", ".join(
            f"{show(column.iloc[place])} {self.at(column.index, place)}" for place in places[:most]
        )
        more = f", and {len(places) - most:,} more" if len(places) > most else ""
        return InputError(
            f"Column {show(column.name)} of {self.table} {problem}: {examples}{more}. {remedy}",
            code=code,
            option=option,
            column=column.name,
        )

    def at(self, index: pd.Index, place: int) -> str:
        """Where the user finds this row."""
        label = index[place]
        if index.names[0] == _TABLE:
            table, in_file, label = label
            return f"{Origin(table, in_file)._of(label)} of {table}"
        return self._of(label)

    def _of(self, label: Any) -> str:
        if self.in_file and isinstance(label, int | np.integer):
            return f"in data row {label + 1}"
        return f"in row {show(label)}"


def stacked(tables: Sequence[pd.DataFrame], origins: Sequence[Origin]) -> pd.DataFrame:
    """One table, whose index lets an error name a row as its own table has it."""
    flat = [table.set_axis(table.index.to_flat_index()) for table in tables]
    keys = [(origin.table, origin.in_file) for origin in origins]
    frame = pd.concat(flat, keys=keys, names=[_TABLE, "in a file", "row"])
    frame.attrs = {}
    return frame


class Header:
    """A table's column names, found whatever their letter case, outer spaces or type."""

    def __init__(
        self, names: Iterable[Hashable], origin: Origin, index: Iterable[Hashable] = ()
    ) -> None:
        self.names, self._index = list(names), list(index)
        self.origin = origin
        self._alike: dict[str, list[Hashable]] = {}
        for name in self.names:
            self._alike.setdefault(_loosely(name), []).append(name)

    def spellings(self, name: Hashable) -> list[Hashable]:
        """The columns that `name` fits; only the exact matches, if there are any."""
        if not isinstance(name, Hashable):
            raise InputError(
                f"A column is given by its name, not by a {type(name).__name__}.", code="bad-option"
            )
        alike = self._alike.get(_loosely(name), [])
        return [other for other in alike if other == name] or alike

    def has(self, name: Hashable) -> bool:
        return bool(self.spellings(name))

    def find(self, name: Hashable) -> Hashable | None:
        """The table's spelling of `name`, if it has such a column."""
        matches = self.spellings(name)
        if len(matches) > 1:
            raise InputError(
                f"The name {show(name)} is duplicated in {self.origin.table}: it fits "
                f"{len(matches)} columns ({listed(matches)}). Rename or drop all but one.",
                code="duplicate-column",
                column=name,
            )
        return matches[0] if matches else None

    def require(
        self,
        name: Hashable,
        role: str,
        remedy: str = "",
        *,
        option: str | None = None,
        shared: Sequence[Hashable] = (),
    ) -> Hashable:
        """As `find`, or an error that names the `role` and blames the keyword `option`.

        `shared` are the names that it must have in common with another table, this one included.
        """
        if not isinstance(name, Hashable):
            raise InputError(
                f"Give a column's name for {role.removeprefix('which ')}, not a value of type "
                f"{type(name).__name__}. Put the values in a column of the table first.",
                code="bad-option",
                option=option,
            )
        found = self.find(name)
        if found is None:
            taken = {found for other in shared for found in self.spellings(other)}
            hint = did_you_mean(name, [other for other in self.names if other not in taken])
            hint += f" If so, rename it to {show(name)}." * bool(hint and shared)
            hint = hint or f" Its columns are {listed(self.names, 12)}."
            parts = re.findall(r"[^\s,+]+", str(name))
            if len(parts) > 1 and all(map(self.has, parts)):
                hint = (
                    f" It looks like several names in one. Give each on its own: {listed(parts)}."
                )
            if name in self._index:
                hint = " It is in the index: make it a column with .reset_index()."
            raise InputError(
                f"There is no column {show(name)} ({role}) in {self.origin.table}.{hint} "
                f"{remedy}".rstrip(),
                code="unknown-column",
                option=option,
                column=name,
            )
        return found


def show(value: Any) -> str:
    """A value or a name as the user would type it, on one short line."""
    if isinstance(value, str):
        return repr(str(value) if len(value) <= 60 else value[:57] + "...")
    if value is None or value is pd.NA or (isinstance(value, float) and np.isnan(value)):
        return "a gap"
    if isinstance(value, float | np.floating):
        return f"{value:.12g}"
    return " ".join(str(value).split())[:60]


def listed(values: Iterable[Any], most: int = 6) -> str:
    return wording.some_of([show(value) for value in values], most) or "none"


def only(columns: Sequence[Hashable]) -> Hashable | None:
    """The column that a message on all of these is about, if there is just one."""
    return columns[0] if len(columns) == 1 else None


def _loosely(name: Hashable) -> str:
    return normalize("NFC", " ".join(str(name).split())).casefold()
