"""Worker processes, one for each core."""

import logging
import multiprocessing
import os
import signal
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Protocol, TypeVar

from threadpoolctl import threadpool_limits

from cednode.job import Job
from cednode.lab.bench import Bench

T = TypeVar("T")
R = TypeVar("R")

_bench: Bench | None = None  # a worker's own


class Crew(Protocol):
    def __call__(self, work: Callable[[Bench, T], R], items: Iterable[T]) -> Iterator[R]:
        """Results come in the order of the items, so the number of cores changes none."""


def alone(bench: Bench) -> Crew:
    return lambda work, items: map(partial(work, bench), items)


@contextmanager
def crew_for(bench: Bench) -> Iterator[Crew]:
    with processes() as pool:
        yield lambda work, items: pool.imap(partial(_on_bench, bench.job, work), items)


def processes() -> Any:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return multiprocessing.get_context("spawn").Pool(cores, _prepare)


def _prepare() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends the pool
    logging.disable(logging.WARNING)  # the parent has read the same files, and said it all
    threadpool_limits(1)


def _on_bench(job: Job, work: Callable[[Bench, T], R], item: T) -> R:
    global _bench
    _bench = _bench or Bench(job)
    return work(_bench, item)
