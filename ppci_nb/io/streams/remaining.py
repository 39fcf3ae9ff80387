"""One large table, of which some rows are held in memory and the rest stay where they are."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Integers, Mask, T
from ppci_nb.io.limits import check_size, chunk_rows
from ppci_nb.io.origin import Header, Origin
from ppci_nb.io.streams.passes import Chunk, Pass, Tally
from ppci_nb.io.streams.sources import Source

_Found = list[tuple[Integers, pd.DataFrame]]


def gather(
    source: Source, columns: Sequence[Hashable], wanted: Callable[[pd.DataFrame], Mask]
) -> tuple[pd.DataFrame, Integers, int]:
    """The `wanted` rows, their places, and the number of all rows. It takes one pass."""
    source.count(columns)
    rows, pick = chunk_rows(len(columns)), partial(_picked, wanted)
    work: Pass[_Found] = Pass("Finding the labeled rows", columns, rows, pick, _joined)
    found, size = source.run(work)
    if not found:
        return pd.DataFrame(columns=columns), np.empty(0, np.int64), size
    places, frames = zip(*([one for one in found if len(one[0])] or found[:1]), strict=True)
    every = np.concatenate(places)
    return pd.concat(frames).set_axis(every), every, size


def _picked(wanted: Callable[[pd.DataFrame], Mask], chunk: Chunk) -> _Found:
    rows = np.flatnonzero(wanted(chunk.frame))
    return [(chunk.start + rows, chunk.frame.iloc[rows].copy())]


def _joined(left: _Found, right: _Found) -> _Found:
    both = [one for one in left + right if len(one[0])] or left
    rows, width = sum(len(places) for places, _ in both), left[0][1].shape[1]
    check_size(rows, width, "Holding the labeled rows", "List fewer covariates, or use a sample.")
    return both


class RemainingRows(Source):
    """The rows of a source but those at some sorted `places`, numbered afresh."""

    def __init__(
        self, source: Source, places: Integers, size: int, columns: Sequence[Hashable]
    ) -> None:
        self._source, self.places, self._size = source, places, size - len(places)
        self.header = Header(columns, Origin("the data"))
        self.notes, self.date_orders = (), source.date_orders

    def count(self, columns: Sequence[Hashable]) -> int:
        self._source.count(columns)
        return self._size

    def is_typed(self, name: Hashable) -> bool:
        return self._source.is_typed(name)

    def preview(self, columns: Sequence[Hashable]) -> pd.DataFrame:
        return _without(self.places, Chunk(self._source.preview(columns), 0, Origin(""))).frame

    def run(self, work: Pass[T]) -> Tally[T]:
        summary, size = self._source.run(work.among(partial(_without, self.places)))
        return summary, size - len(self.places)


def _without(places: Integers, chunk: Chunk) -> Chunk:
    first, last = np.searchsorted(places, [chunk.start, chunk.start + len(chunk.frame)])
    is_kept: Any = np.ones(len(chunk.frame), bool)
    is_kept[places[first:last] - chunk.start] = False
    frame = chunk.frame if first == last else chunk.frame[is_kept]
    return replace(chunk, frame=frame, start=chunk.start - int(first))


def places_of_the_rest(places: Integers, positions: Integers) -> Integers:
    """Where in the whole table are those that have these positions among the other rows."""
    return positions + np.searchsorted(places - np.arange(len(places)), positions, side="right")
