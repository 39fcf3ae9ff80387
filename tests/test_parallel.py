import threading

import numpy as np
import pytest
import sklearn  # noqa: F401  It brings OpenMP.
from threadpoolctl import threadpool_limits

import ppci_nb as ppci
from ppci_nb import parallel
from ppci_nb.parallel import single_threaded_blas, thread_map
from tests.core.plugins import headline
from tests.estimands.worlds import draw, fit


def threads_of(api):
    return {pool["num_threads"] for pool in parallel._pools().select(user_api=api).info()}


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    parallel._pools()
    monkeypatch.setattr(parallel, "cpu_count", lambda: 2)
    with threadpool_limits(2):
        yield


def test_blas_is_held_to_one_thread_and_restored_after_a_failure():
    with pytest.raises(ZeroDivisionError), single_threaded_blas() as threads:
        with single_threaded_blas() as nested:
            assert threads == nested == 2
        assert threads_of("blas") == {1}
        raise ZeroDivisionError
    assert threads_of("blas") == {2}


def test_blas_is_restored_when_the_first_of_two_fits_ends_first():
    entered, may_leave = threading.Event(), threading.Event()

    def second_fit():
        with single_threaded_blas():
            entered.set()
            may_leave.wait(30)

    second = threading.Thread(target=second_fit)
    with single_threaded_blas():
        second.start()
        assert entered.wait(30)
    may_leave.set()
    second.join()
    assert threads_of("blas") == {2}


def test_jobs_run_together_on_one_core_each_and_return_in_order():
    meeting = threading.Barrier(2, timeout=30)

    def job(number):
        meeting.wait()
        inner = set(thread_map(lambda _: threading.get_ident(), range(3)))
        return number, threads_of("blas") | threads_of("openmp"), inner == {threading.get_ident()}

    assert list(thread_map(job, range(4))) == [(number, {1}, True) for number in range(4)]
    assert threads_of("blas") == threads_of("openmp") == {2}


@pytest.mark.parametrize(("limit", "serial"), [(1, False), (2, True)])
def test_a_users_limit_or_unsafe_code_keeps_jobs_on_the_calling_thread(limit, serial):
    with threadpool_limits(limit):
        used = set(thread_map(lambda _: threading.get_ident(), range(4), serial))
    assert used == {threading.get_ident()}


def test_a_failing_job_raises_its_own_error():
    with pytest.raises(ZeroDivisionError):
        list(thread_map(lambda number: 1 / number, [2, 1, 0, 3]))
    assert threads_of("blas") == {2}


def test_slow_jobs_hold_back_the_items():
    taken = []

    def items():
        for number in range(40):
            taken.append(number)
            yield number

    def ahead(number):
        threading.Event().wait(0.005)
        return len(taken) - number

    assert np.median(list(thread_map(ahead, items()))) < 10


def test_threads_do_not_change_the_answer():
    def answer():
        options = {"regression": "auto", "riesz": "auto", "folds": 4}
        return headline(fit(ppci.ATE("d"), draw("binary", noise=1), **options))

    threaded = answer()
    with threadpool_limits(1):
        np.testing.assert_allclose(answer(), threaded, rtol=1e-10)
