"""One pass over a table, and where its chunks are summarised."""

from __future__ import annotations

import sys
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain, islice
from typing import Any, Generic, Protocol
from uuid import uuid4

import pandas as pd

from ppci_nb import progress
from ppci_nb.data.origin import Origin
from ppci_nb.data.records import T
from ppci_nb.parallel import thread_map

Tally = tuple[T | None, int]
"""A summary with its number of rows. There is no summary of no rows."""

_SECONDS_BETWEEN_CHECKS = 0.5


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
        return self.gather(thread_map(self.over, chunks, serial=alone), size)

    def anywhere(self, parts: Iterable[Part], size: int | None) -> Tally[T]:
        """Summarise the parts on the workers of the active client, or else here."""
        client = active_client()
        if client is None:
            return self.here(parts, size)
        # A task's result is computed again if its worker is lost, where scattered data is gone.
        shared = client.submit(partial(_same, self), key=f"ppci-pass-{uuid4().hex}")
        futures = (
            client.submit(partial(_over, part), shared, key=f"ppci-part-{uuid4().hex}")
            for part in parts
        )
        return self.gather(results_in_order(futures, client), size)

    def gather(self, tallies: Any, size: int | None) -> Tally[T]:
        """Merge a generator's tallies in order, so that rounding is the same in every run."""
        total: Tally[T] = (None, 0)
        with progress.stage(self.label, size) as advance, closing(tallies):
            for tally in tallies:
                total = self.join(total, tally)
                advance(tally[1])
        return total


def active_client() -> Any:
    """The user's `distributed.Client`, if there is one and this is not one of its own tasks."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    with suppress(ValueError):
        distributed.get_worker()
        return None  # waiting for tasks inside a task could block every worker
    with suppress(ValueError):
        client = distributed.default_client()
        if client.status == "running" and not client.asynchronous:
            return client
    return None


def results_in_order(futures: Iterator[Any], client: Any) -> Iterator[Tally[Any]]:
    """The futures' tallies, with few in flight. Empty ones meanwhile let a watcher cancel."""
    ahead = 2 * max(sum(client.nthreads().values()), 2)
    pending = deque(islice(futures, ahead))
    try:
        while pending:
            with suppress(TimeoutError):
                pending[0].exception(timeout=_SECONDS_BETWEEN_CHECKS)
            if not pending[0].done():
                yield None, 0
                continue
            yield pending.popleft().result()
            pending.extend(islice(futures, 1))
    finally:
        client.cancel(list(pending))


def _same(value: T) -> T:
    return value


def _over(part: Part, work: Pass[T]) -> Tally[T]:
    return work.over(part)
