"""Whether a sheet's cells have moved away from the `ppci_row` that they were written beside.

A cell that differs from the table's proves nothing, as spreadsheets round, cut and recode. But none
of that gives one row the very value that another has lost, which a sort does for every row.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Sequence
from itertools import compress

import numpy as np
import pandas as pd

from ppci_nb.arrays import Mask
from ppci_nb.io.digests import spellings

_FRAGILE = re.compile("[^a-z0-9]")
_LASTING_LETTERS = 100
_NEARLY_ALL = 0.9
# Values that repeat can be exchanged by chance, so they must show more than those that name a row.
_OF_NAMES, _OF_REPEATS = (2, 0.4), (10, 0.95)
"""The fewest rows that must have moved, and their least share of those that differ."""
_MOST_CLASSES = 4
"""A correction of the table may well exchange as few values as this."""

Cells = Sequence[Hashable]


def moved_rows(sheet: pd.DataFrame, table: pd.DataFrame, vouched: Collection[Hashable]) -> Mask:
    """The rows of `sheet` that read as others of `table`, which has the same rows and columns.

    The table's `vouched` columns are known to be as they were when the sheet was written.
    """
    for read, written, is_vouched in _comparisons(sheet, table, vouched):
        differs = np.array([new != old for new, old in zip(read, written, strict=True)], bool)
        lost = Counter(compress(written, differs))
        moved = lost & Counter(compress(read, differs))
        fewest, share = _OF_NAMES if _name_rows(written) else _OF_REPEATS
        is_telling = is_vouched or _name_rows(written) or len(moved) > _MOST_CLASSES
        if is_telling and moved.total() >= max(fewest, share * lost.total()):
            return differs & np.array([cell in moved for cell in read])
    return np.zeros(len(sheet), dtype=bool)


def _comparisons(
    sheet: pd.DataFrame, table: pd.DataFrame, vouched: Collection[Hashable]
) -> Iterator[tuple[Cells, Cells, bool]]:
    """Each column that names its rows, and then together all that have kept their values."""
    # Day and month change places in dates, which does exchange values.
    names = [name for name in table if "M" not in (sheet[name].dtype.kind, table[name].dtype.kind)]
    exact = {name: (spellings(sheet[name]), spellings(table[name])) for name in names}
    rough = {
        name: pair if table[name].dtype.kind in "fiu" else (_lasting(pair[0]), _lasting(pair[1]))
        for name, pair in exact.items()
    }
    for columns in (exact, rough):
        for name, (read, written) in columns.items():
            if name in vouched and _name_rows(written):
                yield read, written, True
        kept = {
            name: (read, written)
            for name, (read, written) in columns.items()
            if (Counter(read) & Counter(written)).total() >= _NEARLY_ALL * len(read)
        }
        if kept:
            new, old = ([*zip(*side, strict=True)] for side in zip(*kept.values(), strict=True))
            yield new, old, all(name in vouched for name in kept)


def _lasting(texts: Sequence[str]) -> list[str]:
    """What is left of them after any change of encoding, added apostrophe or cut."""
    return [_FRAGILE.sub("", text)[:_LASTING_LETTERS] for text in texts]


def _name_rows(cells: Cells) -> bool:
    return len({*cells}) >= _NEARLY_ALL * len(cells)
