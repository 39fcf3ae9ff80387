import io
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from threading import Event

import pytest
from threadpoolctl import threadpool_limits

import ppci_nb as ppci
from ppci_nb import progress
from ppci_nb.parallel import thread_map
from tests.estimands.worlds import draw, fit


class Terminal(io.StringIO):
    def isatty(self):
        return True


def work():
    with progress.stage("Counting", 5) as advance:
        advance(2)
        advance(3)


def test_a_watcher_hears_running_totals_inside_its_block_only():
    outer, inner = [], []
    with progress.watch(lambda *news: outer.append(news)):
        with progress.watch(lambda *news: inner.append(news)):
            work()
        assert not outer
        work()
    work()
    assert outer == inner == [("Counting", 0, 5), ("Counting", 2, 5), ("Counting", 5, 5)]


def test_a_watcher_does_not_hear_other_threads():
    heard = []
    with progress.watch(lambda *news: heard.append(news)), ThreadPoolExecutor(1) as pool:
        pool.submit(work).result()
    assert not heard


@pytest.mark.parametrize(
    ("stream", "delay", "shown"),
    [(Terminal, 0, True), (Terminal, 60, False), (io.StringIO, 0, False)],
)
def test_only_long_work_in_a_terminal_shows_a_bar(monkeypatch, stream, delay, shown):
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_BAR", delay)
    monkeypatch.setattr(sys, "stderr", stream())
    work()
    assert ("Counting" in sys.stderr.getvalue()) == shown


def test_work_goes_on_with_no_error_stream(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    with progress.stage("Counting", None) as advance:
        assert advance(1) is None


def test_a_watcher_can_cancel_a_fit_between_folds():
    class Cancelled(Exception):
        pass

    heard = []

    def watcher(label, done, total):
        if label == "Fitting folds":
            heard.append((done, total))
            if done == 2:
                raise Cancelled

    with progress.watch(watcher), pytest.raises(Cancelled):
        fit(ppci.ATE("d"), draw("binary"), folds=5)
    assert list(dict.fromkeys(heard)) == [(0, 5), (1, 5), (2, 5)]


def test_repeats_are_a_stage_and_a_search_can_be_stopped_within_a_fold():
    heard = []

    def watcher(label, done, total):
        heard.append((label, done))
        if heard.count(("Fitting folds", 0)) > 2:
            raise KeyboardInterrupt

    example = ppci.datasets.simulate(n=300, m=0)
    with progress.watch(watcher), threadpool_limits(1), pytest.raises(KeyboardInterrupt):
        ppci.estimate(example.data, outcome="y", estimand=ppci.ATE("d"), repeats=3)
    assert heard[0] == ("Repeating", 0) and ("Fitting folds", 1) not in heard


def test_threads_stop_at_their_next_checkpoint_once_the_work_is_interrupted(monkeypatch):
    monkeypatch.setattr("ppci_nb.parallel._hold_blas", lambda: nullcontext(2))
    has_stopped = Event()

    def endless(_):
        try:
            while not has_stopped.wait(0.01):
                progress.checkpoint()
        finally:
            has_stopped.set()

    def interrupt():
        raise KeyboardInterrupt

    with progress.pulsing(interrupt), pytest.raises(KeyboardInterrupt):
        list(thread_map(endless, [0]))
    try:
        assert has_stopped.wait(30)
    finally:
        has_stopped.set()
