"""One pass over a table, and where its chunks are summarised."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import closing
from copy import copy
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import chain
from typing import Any, Generic, Protocol

import pandas as pd

from ppci_nb import progress
from ppci_nb.arrays import T
from ppci_nb.io.origin import Origin
from ppci_nb.io.streams.cluster import Waiting, asked_cluster
from ppci_nb.parallel import thread_map

Tally = tuple[T | None, int]
"""A summary with its number of rows. There is no summary of no rows."""


@dataclass(frozen=True, eq=False)
class Chunk:
    frame: pd.DataFrame
    start: int
    """The position of its first row in the whole table."""
    origin: Origin

    def chunks(self, work: Pass[Any]) -> Iterator[Chunk]:
        if 0 < len(self.frame) <= work.rows:
            yield self
            return
        for start in range(0, len(self.frame), work.rows):
            yield Chunk(self.frame.iloc[start : start + work.rows], self.start + start, self.origin)


def _recoded(
    summarise: Callable[[Chunk], T], recode: Callable[[pd.DataFrame], pd.DataFrame], chunk: Chunk
) -> T:
    return summarise(replace(chunk, frame=recode(chunk.frame)))


def _of_some(summarise: Callable[[Chunk], T], keep: Callable[[Chunk], Chunk], chunk: Chunk) -> Any:
    return summarise(kept) if len((kept := keep(chunk)).frame) else None


def _of_either(merge: Callable[[T, T], T], left: Any, right: Any) -> Any:
    if left is None or right is None:
        return right if left is None else left
    return merge(left, right)


class Part(Protocol):
    """A stretch of a table that a worker can read by itself."""

    def chunks(self, work: Pass[Any]) -> Iterator[Chunk]: ...


class Pass(Generic[T]):
    """What to read, and what to do with each chunk of at most `rows` rows."""

    def __init__(
        self,
        label: str,
        columns: Sequence[Hashable],
        rows: int,
        summarise: Callable[[Chunk], T],
        merge: Callable[[T, T], T],
    ) -> None:
        self.label, self.columns, self.rows = label, columns, rows
        self._summarise, self._merge = summarise, merge

    def after(self, recode: Callable[[pd.DataFrame], pd.DataFrame]) -> Pass[T]:
        """The same pass, over chunks that are recoded first."""
        work = copy(self)
        work._summarise = partial(_recoded, self._summarise, recode)
        return work

    def among(self, keep: Callable[[Chunk], Chunk]) -> Pass[T]:
        """The same pass, over some of each chunk's rows. All of them are still counted."""
        work = copy(self)
        work._summarise = partial(_of_some, self._summarise, keep)
        work._merge = partial(_of_either, self._merge)
        return work

    def over(self, part: Part) -> Tally[T]:
        tallies = ((self._summarise(chunk), len(chunk.frame)) for chunk in part.chunks(self))
        nothing: Tally[T] = (None, 0)
        return reduce(self.join, tallies, nothing)

    def join(self, left: Tally[T], right: Tally[T]) -> Tally[T]:
        if not (left[1] and right[1]):
            return left if left[1] else right
        return self._merge(left[0], right[0]), left[1] + right[1]  # type: ignore[arg-type]

    def here(self, parts: Iterable[Part], size: int | None) -> Tally[T]:
        """Read the chunks in order, and summarise them on this process's threads."""
        chunks = chain.from_iterable(part.chunks(self) for part in parts)
        alone = size is not None and size <= self.rows
        return self.gather(lambda _: thread_map(self.over, chunks, serial=alone), size)

    def anywhere(self, parts: Iterable[Part], size: int | None) -> Tally[T]:
        """Summarise the parts on the cluster that was asked for, or else here."""
        if (cluster := asked_cluster()) is None:
            return self.here(parts, size)
        return self.gather(partial(cluster.map, self.over, parts), size)

    def gather(self, start: Callable[[Waiting], Any], size: int | None) -> Tally[T]:
        """Merge a generator's tallies in order, so that rounding is the same in every run."""
        # Merged as a binary counter carries: summaries that grow, as sums by cluster do, would
        # take quadratic time if each were added to one running total.
        stack: list[Tally[T]] = []
        with (
            progress.stage(self.label, size) as advance,
            closing(start(partial(advance, 0))) as tallies,
        ):
            for count, tally in enumerate(tallies, 1):
                stack.append(tally)
                for _ in range((count & -count).bit_length() - 1):
                    stack[-2:] = [self.join(*stack[-2:])]
                advance(tally[1])
        return reduce(self.join, stack) if stack else (None, 0)
