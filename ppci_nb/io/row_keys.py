"""The column that names each row, by which labels find their rows in any order."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Integers, Mask
from ppci_nb.errors import InputError, Message
from ppci_nb.io.origin import Header, Origin, listed, show
from ppci_nb.io.spelling import tidy

_WHOLE = re.compile(r"(-?)0*(\d+)(?:\.0*)?")
_LARGEST_EXACT = 2**53


@dataclass(frozen=True, eq=False)
class RowKey:
    column: Hashable
    names: pd.Index
    """Of each row, as `key_spellings` writes them."""

    @classmethod
    def of(cls, table: pd.DataFrame, name: Any) -> RowKey:
        origin = Origin.of(table, "the table")
        header = Header(table.columns, origin, table.index.names)
        column = table[header.require(name, "the key that names each row", option="key")]
        names = pd.Index(key_spellings(column), dtype=object)
        is_rounded = column.abs() >= _LARGEST_EXACT if column.dtype.kind == "f" else False
        for is_bad, problem, remedy in (
            (names.isna(), "has missing values", "Give every row its own name."),
            (is_rounded, "has numbers too long to be exact", "Read the column as text."),
            (
                names.duplicated(keep=False),
                "repeats values",
                "If several columns name a row together, join them into one.",
            ),
        ):
            if np.any(is_bad):
                problem = f"is the key, and {problem}"
                raise origin.refuse(
                    column, np.asarray(is_bad), problem, remedy, code="bad-key", option="key"
                )
        return cls(column.name, names)

    def positions(self, names: Sequence[str | None]) -> Integers:
        """In the table; -1 for a row that it lacks."""
        return self.names.get_indexer(pd.Index(names, dtype=object))


def key_spellings(column: pd.Series) -> list[str | None]:
    """The same for 7, 7.0 and '007', as files retype them. Letter case matters in ids.

    Stores and sheets hold these spellings, so they must never change.
    """
    if column.dtype.kind in "iu" and not column.hasnans:
        return list(map(str, column.tolist()))
    return list(map(_spelling, column.astype(object).where(column.notna(), None).tolist()))


def _spelling(value: Any) -> str | None:
    if (value := tidy(value)) is None:
        return None
    text = " ".join(str(value).split()).removesuffix(" 00:00:00")
    return "".join(whole.groups()) if (whole := _WHOLE.fullmatch(text)) else text


def on_keyed_rows(source: str, key: RowKey, found: Integers, is_changed: Mask) -> list[Message]:
    """Refuse labels whose keys now name other rows, and warn of those that lost or changed theirs.

    Both arrays have an entry for each row of the source; `found` is its position, or -1.
    """
    name, present = show(key.column), int(np.sum(found >= 0))
    if len(found) and not present:
        raise InputError(
            f"No row of {source} is in this table, going by {name}. Give the table that it is for.",
            code="other-table",
            option="key",
        )
    changed = key.names[found[is_changed]]
    if len(changed) > max(present / 2, 1):
        raise InputError(
            f"The labels of {source} are for other rows: in this table, {name} names rows that "
            f"read differently, such as {listed(changed, 3)}. A key must stay with its row, so "
            "never number the rows afresh. If only their text was edited, rename that column.",
            code="other-table",
            option="key",
        )
    if not len(changed):
        return []
    return [
        Message(
            f"Some rows have changed since {source} showed them: {name} {listed(changed, 4)}. "
            "Check that their labels still hold.",
            "changed-rows",
            column=key.column,
        )
    ]
