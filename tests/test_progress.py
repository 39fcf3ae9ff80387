import io
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import ppci_nb as ppci
from ppci_nb import progress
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
    assert heard == [(0, 5), (1, 5), (2, 5)]
