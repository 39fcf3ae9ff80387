"""A Dask frame, on the active client or on Dask's own threads."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import dask
import pandas as pd
from threadpoolctl import threadpool_limits

from ppci_nb import progress
from ppci_nb.arrays import T
from ppci_nb.errors import InputError
from ppci_nb.io.cells import is_typed
from ppci_nb.io.files.text import unreadable
from ppci_nb.io.limits import chunk_rows
from ppci_nb.io.origin import Header, Origin
from ppci_nb.io.streams.cluster import active_client, results_in_order
from ppci_nb.io.streams.passes import Chunk, Pass, Tally
from ppci_nb.io.streams.sources import UNLABELED, Source, first_rows
from ppci_nb.parallel import single_threaded_blas


class DaskSource(Source):
    """Positions need the partitions' lengths, so this source takes one pass more than others."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame
        self._partitions: list[Any] = []
        self._sizes: list[int] = []
        self.header = Header(frame.columns, Origin(UNLABELED))

    def is_typed(self, name: Hashable) -> bool:
        return is_typed(self._frame.dtypes[name])

    def preview(self, columns: Sequence[Hashable]) -> pd.DataFrame:
        width = len(self.header.names)
        try:
            partitions = self._frame[list(columns)].to_delayed()
            return first_rows((p.head(chunk_rows(width)).compute() for p in partitions), width)
        except Exception:  # the first pass meets the same error, and names the partition
            return pd.DataFrame()

    def count(self, columns: Sequence[Hashable]) -> int:
        try:
            self._partitions = self._frame[list(columns or self.header.names[:1])].to_delayed()
        except Exception as error:
            raise unreadable(UNLABELED, error) from error
        lengths = [dask.delayed(_length)(partition) for partition in self._partitions]
        counting: Pass[list[int]] = Pass(
            "Counting unlabeled rows", (), 0, NotImplemented, list.__add__
        )
        self._sizes = self._compute(counting, lengths, len(lengths))[0] or []
        return sum(self._sizes)

    def run(self, work: Pass[T]) -> Tally[T]:
        shared = dask.delayed(work, traverse=False)
        places = zip(
            self._partitions, accumulate(self._sizes, initial=0), self._sizes, strict=False
        )
        tasks = [
            dask.delayed(_over)(shared, partition, number, start, size)
            for number, (partition, start, size) in enumerate(places)
        ]
        return self._compute(work, tasks, sum(self._sizes))

    def _compute(self, work: Pass[T], tasks: list[Any], size: int) -> Tally[T]:
        client = active_client()
        try:
            if client is None:
                return _on_threads(work, tasks, size)
            futures = _handed_over(client.compute(tasks))
            return work.gather(partial(results_in_order, futures, client), size)
        except InputError:
            raise
        except Exception as error:
            if not self._sizes:
                self._blame_partition(client, error)
            raise

    def _blame_partition(self, client: Any, error: Exception) -> None:
        """Dask does not say whose task failed, so the partitions are tried one by one."""
        with progress.stage("Looking for the bad partition", len(self._partitions)) as advance:
            for number, partition in enumerate(self._partitions):
                try:
                    dask.delayed(len)(partition).compute(scheduler=client or "sync")
                except Exception as cause:
                    raise unreadable(_partition(number), cause) from error
                advance(1)


def _on_threads(work: Pass[T], tasks: list[Any], size: int) -> Tally[T]:
    keys = {task.key for task in tasks}
    shared = dask.delayed(work, traverse=False)
    while len(tasks) > 1:  # a tree holds few summaries at a time
        pairs = zip(tasks[::2], tasks[1::2], strict=False)
        joined = [dask.delayed(Pass.join)(shared, left, right) for left, right in pairs]
        tasks = joined + tasks[2 * len(joined) :]
    with progress.stage(work.label, size) as advance, single_threaded_blas() as threads:

        def finished(key: Any, result: Any, *_: Any) -> None:
            advance(result[1] if key in keys else 0)

        callbacks = [(None, None, None, finished, None)]
        return tasks[0].compute(scheduler="threads", num_workers=threads, callbacks=callbacks)


def _handed_over(futures: list[Any]) -> Iterator[Any]:
    """Each future, keeping no reference to it, so that workers can free its result."""
    futures.reverse()
    while futures:
        yield futures.pop()


def _length(frame: pd.DataFrame) -> Tally[list[int]]:
    return [len(frame)], 1


def _over(work: Pass[T], frame: pd.DataFrame, number: int, start: int, size: int) -> Tally[T]:
    if len(frame) != size:
        raise InputError(
            f"The length of {_partition(number)} changed from {size:,} to {len(frame):,} rows "
            "between two passes. Persist the Dask frame, or seed its random steps."
        )
    with threadpool_limits(1, user_api="openmp"):
        return work.over(Chunk(frame, start, Origin(_partition(number))))


def _partition(number: int) -> str:
    return f"partition {number} of {UNLABELED}"
