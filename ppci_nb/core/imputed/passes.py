"""A pass over all the unlabeled rows, in pieces that stay small however they are filled in."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from ppci_nb.arrays import Floats, T
from ppci_nb.core.design import Design
from ppci_nb.core.sums import Contributions, Sums
from ppci_nb.data import Rows
from ppci_nb.io.limits import chunk_rows


def over_unlabeled(
    design: Design, summarise: Callable[[Rows], T], merge: Callable[[T, T], T], width: int
) -> T:
    """`width` is about how many numbers `summarise` holds for each row."""
    source, size = design.study.unlabeled, chunk_rows(width)
    assert source is not None and source.reduce is not None

    def in_pieces(rows: Rows) -> T:
        starts = range(0, len(rows), size)
        return reduce(merge, (summarise(rows.take(slice(at, at + size))) for at in starts))

    return source.reduce(in_pieces, merge)


def summed(rows: Rows, values: Floats) -> Sums:
    weighted = rows.weight[:, None] * np.column_stack([values, np.ones(len(rows))])
    return Sums(weighted.sum(axis=0), Contributions.of(weighted, rows.cluster))
