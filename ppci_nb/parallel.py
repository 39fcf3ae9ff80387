"""Run independent jobs on threads, within the cores that BLAS would have used."""

import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from functools import lru_cache
from itertools import islice
from typing import TypeVar

import threadpoolctl
from joblib import cpu_count
from threadpoolctl import ThreadpoolController

from ppci_nb import progress

T = TypeVar("T")
R = TypeVar("R")
_SECONDS_BETWEEN_PULSES = 0.25

_budget: ContextVar[int | None] = ContextVar("ppci_threads", default=None)


def _pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  It has a BLAS of its own.

    return _controller(len(sys.modules))


@lru_cache(1)
def _controller(modules: int) -> ThreadpoolController:
    """It sees only the libraries that are loaded when it is made, so an import outdates it."""
    return ThreadpoolController()


@contextmanager
def _hold() -> Iterator[int]:
    blas = _pools().select(user_api="blas")
    threads = min([cpu_count(), *(pool["num_threads"] for pool in blas.info())])
    with blas.limit(limits=1):
        yield threads


class _SharedHold:
    """One hold for fits that overlap. Else the later would restore the limit of the earlier."""

    def __init__(self) -> None:
        self._lock, self._held = threading.Lock(), ExitStack()
        self._holders = self._threads = 0

    @contextmanager
    def __call__(self) -> Iterator[int]:
        with self._lock:
            if not self._holders:
                self._threads = self._held.enter_context(_hold())
            self._holders += 1
        try:
            yield self._threads
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._held.close()


# From 3.8 threadpoolctl sees to that, and a limit must be lifted by the thread that set it.
_MINDS_THREADS = tuple(map(int, threadpoolctl.__version__.split(".")[:2])) >= (3, 8)
_hold_blas: Callable[[], AbstractContextManager[int]] = _hold if _MINDS_THREADS else _SharedHold()


@contextmanager
def single_threaded_blas() -> Iterator[int]:
    """Hold BLAS to one thread, and yield how many threads are ours to use in its place.

    A joblib worker or `OMP_NUM_THREADS=1` lowers that number, so nothing is oversubscribed.
    """
    if (threads := _budget.get()) is not None:
        yield threads
        return
    with _hold_blas() as threads:
        token = _budget.set(threads)
        try:
            yield threads
        finally:
            _budget.reset(token)


@contextmanager
def openmp_within_budget() -> Iterator[None]:
    """Its limit belongs to the thread that sets it, and to the libraries loaded by then."""
    if _budget.get() != 1:
        yield
        return
    with _pools().select(user_api="openmp").limit(limits=1):
        yield


def thread_map(job: Callable[[T], R], items: Iterable[T], serial: bool = False) -> Iterator[R]:
    """The results of `job` in order, with only a few items taken ahead of them."""
    with single_threaded_blas() as threads:
        if serial or threads == 1:
            yield from map(job, items)
            return

        is_abandoned = threading.Event()

        def stop_if_abandoned() -> None:
            if is_abandoned.is_set():
                raise CancelledError

        def alone(item: T) -> R:
            _budget.set(1)
            with openmp_within_budget(), progress.pulsing(stop_if_abandoned):
                return job(item)

        # joblib's generator runs ahead of its reader without limit, and warns when left early.
        pool, waiting = ThreadPoolExecutor(threads), iter(items)
        try:
            running = deque(pool.submit(alone, item) for item in islice(waiting, 2 * threads))
            while running:
                while not wait([running[0]], _SECONDS_BETWEEN_PULSES).done:
                    progress.checkpoint()
                yield running.popleft().result()
                running.extend(pool.submit(alone, item) for item in islice(waiting, 1))
        finally:
            is_abandoned.set()
            pool.shutdown(wait=False, cancel_futures=True)
