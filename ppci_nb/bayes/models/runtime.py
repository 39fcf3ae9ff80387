"""Running compiled JAX code without changing the user's settings or holding up an interrupt."""

import ctypes
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax

from ppci_nb import progress

Potential = Callable[[Any, Any], Any]
"""Minus the log density at a flat position, given the data. Equal ones share compiled code."""

LONGEST_BURST = 50
_BURST_SECONDS = 0.3
# NumPyro keeps one stack of effect handlers for all threads.
_TRACING = threading.RLock()


@contextmanager
def session() -> Iterator[None]:
    """Double precision, and one thread at a time. Convert results to NumPy inside it."""
    with _TRACING, jax.enable_x64(True):
        yield


def in_bursts(label: str, total: int, run: Callable[[int], None]) -> None:
    """Call `run(steps)` until `total` are done. Compiled code hears no interrupt within a burst."""
    done, steps = 0, 1
    with progress.stage(label, total) as advance:
        while done < total:
            steps, started = min(steps, total - done), time.perf_counter()
            with session():
                run(steps)
            if not done:
                _release_freed_memory()
            done += steps
            advance(steps)
            affordable = int(steps * _BURST_SECONDS / (time.perf_counter() - started + 1e-9))
            steps = max(min(affordable, 2 * steps, LONGEST_BURST), 1)


def _release_freed_memory() -> None:
    """Compiling frees about 150 MB, which glibc would keep. That matters on Binder's 1 GB."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
