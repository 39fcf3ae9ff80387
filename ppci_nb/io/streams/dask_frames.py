"""A Dask frame, on the active client or on Dask's threads."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import partial
from itertools import accumulate, count
from typing import Any

import dask
import pandas as pd
from threadpoolctl import threadpool_limits

from ppci_nb import progress
from ppci_nb.arrays import T
from ppci_nb.errors import InputError
from ppci_nb.io.limits import chunk_rows
from ppci_nb.io.origin import Header, Origin
from ppci_nb.io.spelling import is_typed
from ppci_nb.io.streams.cluster import cluster_for_frames
from ppci_nb.io.streams.parcels import lacks_file, missing_file, opener, pack
from ppci_nb.io.streams.passes import Chunk, Pass, Tally
from ppci_nb.io.streams.sources import UNLABELED, Source, first_rows
from ppci_nb.parallel import single_threaded_blas

_LONGEST_CAUSE = 3000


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
        width, partitions = len(self.header.names), self._split(columns)
        heads = (_computed(part.head(chunk_rows(width)), k) for k, part in enumerate(partitions))
        return first_rows(heads, width)

    def count(self, columns: Sequence[Hashable]) -> int:
        self._partitions = self._split(columns or self.header.names[:1])
        counting: Pass[list[int]] = Pass(
            "Counting unlabeled rows", (), 0, NotImplemented, list.__add__
        )
        nothing = [()] * len(self._partitions)
        self._sizes = self._compute(counting, _length, nothing, len(nothing))[0] or []
        return sum(self._sizes)

    def run(self, work: Pass[T]) -> Tally[T]:
        places = zip(count(), accumulate(self._sizes, initial=0), self._sizes)
        return self._compute(work, partial(_over, work), places, sum(self._sizes))

    def _split(self, columns: Sequence[Hashable]) -> list[Any]:
        """The partitions, of these columns alone."""
        if (cluster := cluster_for_frames()) is not None:
            cluster.require_workers()
        try:
            partitions = self._frame[list(columns)].to_delayed()
        except Exception as error:
            raise _failed(UNLABELED, error) from error
        if cluster is not None and partitions:
            cluster.require_code(dict(partitions[0].dask))  # they share one graph
        return partitions

    def _compute(
        self, work: Pass[T], job: Callable[..., Tally[T]], arguments: Iterable[Any], size: int
    ) -> Tally[T]:
        """Merge `job(*given, partition)` over the partitions, with `given` from `arguments`."""
        cluster, pairs = cluster_for_frames(), zip(arguments, self._partitions, strict=True)
        try:
            if cluster is None:
                tasks = [dask.delayed(partial(job, *given))(part) for given, part in pairs]
                return _on_threads(work, tasks, size)
            shared, task = dask.delayed(bytes)(pack(job)), dask.delayed(opener())
            tasks = [task(shared, pack(given), part) for given, part in pairs]
            futures = _handed_over(cluster.client.compute(tasks))
            return work.gather(partial(cluster.unpacked, futures), size)
        except InputError:
            raise
        except Exception:
            if not self._sizes:
                self._blame_partition()
            raise

    def _blame_partition(self) -> None:
        """Dask does not say whose task failed, so the partitions are tried one by one."""
        with progress.stage("Looking for the bad partition", len(self._partitions)) as advance:
            for number, partition in enumerate(self._partitions):
                _computed(dask.delayed(len)(partition), number)
                advance(1)


def _computed(task: Any, number: int) -> Any:
    """The value of a task on one partition."""
    cluster = cluster_for_frames()
    try:
        if cluster is None:
            return task.compute(scheduler="sync")
        return cluster.result(cluster.client.compute(task))
    except InputError:
        raise
    except Exception as error:
        if cluster is not None and (absent := missing_file(error)) is not None:
            raise InputError(
                f"Cannot read {_partition(number)}. {lacks_file(absent)}",
                code="unreadable-file",
                option="unlabeled",
            ) from error
        raise _failed(_partition(number), error) from error


def _failed(what: str, error: Exception) -> InputError:
    """Dask's message is kept whole, since its remedy comes last."""
    cause = str(error).strip()
    if len(cause) > _LONGEST_CAUSE:
        cause = f"{cause[: _LONGEST_CAUSE // 2]} … {cause[-_LONGEST_CAUSE // 2 :]}"
    return InputError(
        f"Cannot read {what}. Correct the steps that make the Dask frame, which raised "
        f"{type(error).__name__}: {cause}",
        code="dask-failed",
        option="unlabeled",
    )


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


def _over(work: Pass[T], number: int, start: int, size: int, frame: pd.DataFrame) -> Tally[T]:
    if len(frame) != size:
        raise InputError(
            f"The length of {_partition(number)} changed from {size:,} to {len(frame):,} rows "
            "between two passes. Persist the Dask frame, or seed its random steps.",
            code="table-changed",
            option="unlabeled",
        )
    with threadpool_limits(1, user_api="openmp"):
        return work.over(Chunk(frame, start, Origin(_partition(number))))


def _partition(number: int) -> str:
    return f"partition {number} of {UNLABELED}"
