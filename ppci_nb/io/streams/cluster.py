"""Jobs on the workers of the user's `distributed.Client`, if it was asked for."""

from __future__ import annotations

import pickle
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar
from uuid import uuid4

from joblib.parallel import get_active_backend

from ppci_nb.arrays import T
from ppci_nb.errors import InputError
from ppci_nb.parallel import thread_map

R = TypeVar("R")
Waiting = Callable[[], object]
"""Called now and then while a result is awaited. Raising stops the work."""

_SECONDS_BETWEEN_CHECKS = 0.5
_SECONDS_WITHOUT_WORKERS = 10  # as in joblib


def asked_cluster() -> Cluster | None:
    """That of an enclosing `joblib.parallel_config(backend="dask")`."""
    if not _may_use_cluster():
        return None
    backend = get_active_backend()[0]
    client = getattr(backend, "client", None)
    if not isinstance(client, sys.modules["distributed"].Client) or client.asynchronous:
        return None
    if client.status != "running":
        raise InputError(
            f"The Dask client is {client.status}. Start a new one.", code="dask-unavailable"
        )
    return Cluster(client, backend.wait_for_workers_timeout or 0)


def cluster_for_frames() -> Cluster | None:
    """Where Dask itself would compute a frame, unless another cluster was asked for."""
    if (asked := asked_cluster()) is not None or not _may_use_cluster():
        return asked
    with suppress(ValueError):
        client = sys.modules["distributed"].default_client()
        if client.status == "running" and not client.asynchronous:
            return Cluster(client, _SECONDS_WITHOUT_WORKERS)
    return None


def cluster_map(job: Callable[[T], R], items: Iterable[T], waiting: Waiting) -> Iterator[R]:
    """The results of `job` in order: from the cluster that was asked for, or else from threads."""
    cluster = asked_cluster()
    return thread_map(job, items) if cluster is None else cluster.map(job, items, waiting)


@dataclass(frozen=True)
class Cluster:
    client: Any
    patience: float
    """The seconds for which it may have no workers. One that scales on demand starts with none."""

    def map(self, job: Callable[[T], R], items: Iterable[T], waiting: Waiting) -> Iterator[R]:
        from ppci_nb.io.streams.parcels import opener, pack

        # The job is sent once, as a task's result: unlike scattered data, that is made again when
        # its worker is lost.
        shared = self.client.submit(bytes, pack(job), key=f"ppci-job-{uuid4().hex}")
        task = opener()
        futures = (
            self.client.submit(task, shared, pack((item,)), key=f"ppci-part-{uuid4().hex}")
            for item in items
        )
        return self.unpacked(futures, waiting)

    def unpacked(self, futures: Iterator[Any], waiting: Waiting) -> Iterator[Any]:
        """Packed results in order, taking only a few futures ahead. A failure cancels the rest."""
        ahead = 2 * max(sum(self.client.nthreads().values()), 2)
        pending = deque(islice(futures, ahead))
        try:
            while pending:
                yield pickle.loads(self.result(pending[0], waiting))
                pending.popleft()
                pending.extend(islice(futures, 1))
        finally:
            if pending and self.client.status == "running":
                self.client.cancel(list(pending))

    def result(self, future: Any, waiting: Waiting = lambda: None) -> Any:
        from distributed import KilledWorker

        from ppci_nb.io.streams.parcels import WITHOUT_CLUSTER, lacks_module

        try:
            self._wait(future, waiting)
            return future.result()
        except ImportError as error:
            raise lacks_module(str(error)) from error
        except KilledWorker as error:
            raise InputError(
                "Each worker that took one part of the work died. The workers' logs say why; often "
                f"it is for lack of memory. {WITHOUT_CLUSTER}",
                code="dask-failed",
            ) from error
        except CancelledError as error:
            raise InputError(
                "The cluster dropped the work, as it does when it is closed or restarted. Start it "
                f"again, and persist any Dask frame anew. {WITHOUT_CLUSTER}",
                code="dask-failed",
            ) from error

    def require_workers(self) -> None:
        if not self.client.nthreads():  # it takes a task to wake a cluster that scales on demand
            self.result(self.client.submit(int, key=f"ppci-wake-{uuid4().hex}"))

    def require_code(self, graph: Any) -> None:
        """A Dask frame's tasks cannot be packed, so their imports are checked beforehand."""
        from ppci_nb.io.streams.parcels import lacks_module, packages_of

        packages = sorted(packages_of(graph))

        def absent() -> list[str]:
            from importlib.util import find_spec

            return [name for name in packages if name not in sys.modules and not find_spec(name)]

        # A module that was made at run time has no spec, and travels by value.
        for name in sorted(set().union(*self.client.run(absent).values())):
            if getattr(sys.modules.get(name), "__spec__", None) is not None:
                raise lacks_module(f"No module named {name!r}")

    def _wait(self, future: Any, waiting: Waiting) -> None:
        from ppci_nb.io.streams.parcels import WITHOUT_CLUSTER

        last_seen = time.monotonic()
        while not future.done():
            waiting()
            with suppress(TimeoutError):
                future.exception(timeout=_SECONDS_BETWEEN_CHECKS)
            if future.done() or self.client.nthreads():
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > self.patience:
                raise InputError(
                    f"The Dask cluster has had no workers for {self.patience:g} seconds. Start "
                    'some, or wait longer with parallel_config(backend="dask", '
                    f"wait_for_workers_timeout=600). {WITHOUT_CLUSTER}",
                    code="dask-unavailable",
                )


def _may_use_cluster() -> bool:
    if (distributed := sys.modules.get("distributed")) is None:
        return False
    with suppress(ValueError):
        distributed.get_worker()
        return False  # waiting for tasks inside a task could block every worker
    return True
