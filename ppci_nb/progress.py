"""Progress of long work: a bar by default, or whoever is watching, who may also cancel."""

import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
Watcher = Callable[[str, int, int | None], None]
"""Called with a stage's label, the steps done and their total. Raising stops the work."""

_watcher: ContextVar[Watcher | None] = ContextVar("ppci_watcher", default=None)
_pulse: ContextVar[Callable[[], object] | None] = ContextVar("ppci_pulse", default=None)
_SECONDS_BEFORE_BAR = 2.0


@contextmanager
def watch(watcher: Watcher) -> Iterator[None]:
    """Send the progress of work started inside this block to `watcher`, in place of a bar."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


@contextmanager
def stage(label: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """A stretch of work. Call the yielded function with each number of steps completed."""
    with _counting(label, total) as advance, pulsing(lambda: advance(0)):
        yield advance


def each(label: str, items: Collection[T]) -> Iterator[T]:
    """The items, as a stage if there are several."""
    if len(items) < 2:
        yield from items
        return
    with _counting(label, len(items)) as advance:
        for item in items:
            yield item
            advance(1)


def checkpoint() -> None:
    """Within a long step: let the bar show, and let the work be stopped."""
    if (pulse := _pulse.get()) is not None:
        pulse()


@contextmanager
def pulsing(pulse: Callable[[], object]) -> Iterator[None]:
    """What a `checkpoint` does inside this block."""
    token = _pulse.set(pulse)
    try:
        yield
    finally:
        _pulse.reset(token)


@contextmanager
def _counting(label: str, total: int | None) -> Iterator[Callable[[int], None]]:
    watcher = _watcher.get()
    if watcher is None:
        with _bar(label, total) as advance_bar:
            yield advance_bar
        return
    done = 0

    def advance(steps: int) -> None:
        nonlocal done
        done += steps
        watcher(label, done, total)

    advance(0)
    yield advance


@contextmanager
def _bar(label: str, total: int | None) -> Iterator[Callable[[int], None]]:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    if not (in_notebook or (sys.stderr is not None and sys.stderr.isatty())):
        yield lambda steps: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc=label, total=total, delay=_SECONDS_BEFORE_BAR, leave=False, miniters=0) as bar:
        yield bar.update
