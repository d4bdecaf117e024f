"""The processes that `tune`, `compare` and `reproduce` work in."""

import multiprocessing
import signal
import time

import pytest
from threadpoolctl import threadpool_info

from cednode.errors import BadInput
from cednode.lab.workers import Workers


def blas_threads(_):
    return {each["num_threads"] for each in threadpool_info()}


def test_results_come_in_order_and_an_error_in_its_place():
    with Workers() as workers:
        results = workers.imap(int, ["1", "2", "three"])
        assert (next(results), next(results)) == (1, 2)
        with pytest.raises(ValueError, match="three"):
            next(results)
        assert workers.map_async(blas_threads, [0]).get() == [{1}]


@pytest.mark.parametrize(("work", "items"), [(bytes, [10**7] * 100), (time.sleep, [0, 1e4, 1e4])])
def test_they_end_while_they_write_or_work(work, items):
    others = set(multiprocessing.active_children())
    with Workers() as workers:
        next(workers.imap(work, items))
    assert set(multiprocessing.active_children()) <= others


def test_one_that_is_killed_is_an_error():
    with Workers() as workers, pytest.raises(BadInput, match="a worker process has died"):
        next(workers.imap(signal.raise_signal, [signal.SIGKILL]))
