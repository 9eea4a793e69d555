"""The thread pool gives results in order, and keeps nothing of its callers."""

import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest

from sparseglmm import _threads
from sparseglmm._threads import computing, parallel_map


@pytest.fixture
def busy_pool(monkeypatch):
    """A pool whose only thread is taken, as by another fit, so that every task stays queued."""
    released = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(released.wait)
        monkeypatch.setattr(_threads, "_pool", lambda: pool)
        yield
        released.set()


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_outputs_keep_the_order_of_the_items(threads):
    with computing(threads):
        assert parallel_map(lambda k: k * k, range(200)) == [k * k for k in range(200)]


def test_every_allowed_thread_takes_part(monkeypatch):
    together = threading.Barrier(3, timeout=60)
    with ThreadPoolExecutor(2) as pool, computing(3):
        monkeypatch.setattr(_threads, "_pool", lambda: pool)
        assert sorted(parallel_map(lambda _: together.wait(), range(3))) == [0, 1, 2]


@pytest.mark.parametrize("fails", [False, True])
def test_queued_tasks_hold_no_arrays(busy_pool, fails):
    watched = []

    def watched_array():
        array = np.ones(3)
        watched.append(weakref.ref(array))
        return array

    def call(enclosed):
        def function(item):
            if fails and len(watched) == 6:
                raise ZeroDivisionError
            return np.add(enclosed, item, out=watched_array())

        with computing(3), suppress(ZeroDivisionError):
            parallel_map(function, [watched_array() for _ in range(3)])

    call(watched_array())
    assert len(watched) == (6 if fails else 7)
    assert all(array() is None for array in watched)
