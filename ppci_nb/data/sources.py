"""Tables that are read a bounded chunk at a time."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Generic, Protocol

import pandas as pd

from ppci_nb.data.origin import Origin
from ppci_nb.data.records import T
from ppci_nb.data.workers import fold


@dataclass(frozen=True, eq=False)
class Chunk:
    frame: pd.DataFrame
    start: int
    """The position of its first row in the whole table."""
    origin: Origin


@dataclass(frozen=True)
class Pass(Generic[T]):
    """One pass over a table. All of it may be sent to workers."""

    label: str
    columns: Sequence[Hashable]
    rows: int
    """The most rows in a chunk."""
    summarise: Callable[[Chunk], T]
    merge: Callable[[T, T], T]

    def over(self, chunks: Iterator[Chunk]) -> tuple[T, int]:
        """The summary of one or more chunks, and their number of rows."""
        return reduce(self.join, ((self.summarise(chunk), len(chunk.frame)) for chunk in chunks))

    def join(self, left: tuple[T, int], right: tuple[T, int]) -> tuple[T, int]:
        return self.merge(left[0], right[0]), left[1] + right[1]

    def split(self, chunk: Chunk) -> Iterator[Chunk]:
        for start in range(0, len(chunk.frame), self.rows):
            piece = chunk.frame.iloc[start : start + self.rows]
            yield Chunk(piece, chunk.start + start, chunk.origin)


class Source(Protocol):
    origin: Origin
    names: list[Hashable]
    size: int | None
    """The number of rows, where it is known without reading them."""

    def run(self, work: Pass[T]) -> T | None:
        """The merged summaries of all chunks, in order. None if there are no rows."""
        ...


class FrameSource:
    """A table in memory. It stays in this process: sending it would cost more than it saves."""

    def __init__(self, frame: pd.DataFrame, origin: Origin) -> None:
        self.frame = frame
        self.origin = origin
        self.names: list[Hashable] = list(frame.columns)
        self.size: int | None = len(frame)

    def run(self, work: Pass[T]) -> T | None:
        chunks = work.split(Chunk(self.frame, 0, self.origin))
        parts = (partial(whole, chunk) for chunk in chunks)
        return fold(work, parts, self.size, portable=False)


def whole(chunk: Chunk, work: Pass[T]) -> tuple[T, int]:
    return work.over(work.split(chunk))
