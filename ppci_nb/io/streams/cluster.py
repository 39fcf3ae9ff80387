"""Jobs on the workers of the user's `distributed.Client`."""

from __future__ import annotations

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any, TypeVar
from uuid import uuid4

from ppci_nb.arrays import T
from ppci_nb.parallel import single_threaded_blas, thread_map

R = TypeVar("R")
Waiting = Callable[[], object]
"""Called now and then while a result is awaited. Raising stops the work."""

_SECONDS_BETWEEN_CHECKS = 0.5


def active_client() -> Any:
    """The user's client, if there is one and this is not one of its own tasks."""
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


def cluster_map(job: Callable[[T], R], items: Iterable[T], waiting: Waiting) -> Iterator[R]:
    """The results of `job` in order: from the active client's workers, or else from threads."""
    client = active_client()
    if client is None:
        return thread_map(job, items)
    # The job is sent once, as a task's result: unlike scattered data, that is made again when its
    # worker is lost. Partials keep Dask from searching the arguments for its own collections.
    shared = client.submit(partial(_same, job), key=f"ppci-job-{uuid4().hex}")
    futures = (
        client.submit(partial(_apply, item), shared, key=f"ppci-part-{uuid4().hex}")
        for item in items
    )
    return results_in_order(futures, client, waiting)


def results_in_order(futures: Iterator[Any], client: Any, waiting: Waiting) -> Iterator[Any]:
    """The futures' results, taking only a few futures ahead. The rest are cancelled on failure."""
    ahead = 2 * max(sum(client.nthreads().values()), 2)
    pending = deque(islice(futures, ahead))
    try:
        while pending:
            while not pending[0].done():
                waiting()
                with suppress(TimeoutError):
                    pending[0].exception(timeout=_SECONDS_BETWEEN_CHECKS)
            yield pending.popleft().result()
            pending.extend(islice(futures, 1))
    finally:
        if pending:
            client.cancel(list(pending))


def _same(value: T) -> T:
    return value


def _apply(item: T, job: Callable[[T], R]) -> R:
    with single_threaded_blas():
        return job(item)
