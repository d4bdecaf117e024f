"""Runs trials on a bench, in this process or in workers."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Protocol, TypeVar

from cednode.compress import COMPRESSORS
from cednode.job import Job
from cednode.lab.bench import Bench
from cednode.lab.workers import Workers
from cednode.methods import METHODS

T = TypeVar("T")
R = TypeVar("R")

_bench: Bench | None = None  # a worker's own


class Crew(Protocol):
    def __call__(self, work: Callable[[Bench, T], R], items: Iterable[T]) -> Iterator[R]:
        """Results come in the order of the items, so the number of cores changes none."""


def alone(bench: Bench) -> Crew:
    return lambda work, items: map(partial(work, bench), items)


@contextmanager
def crew_for(bench: Bench, methods: Sequence[str] = ()) -> Iterator[Crew]:
    """`methods` are those that it will try beside the job's."""
    with processes() as pool:
        yield lambda work, items: pool.imap(partial(_on_bench, bench.job, methods, work), items)


def processes() -> Workers:
    return Workers()


def _on_bench(job: Job, methods: Sequence[str], work: Callable[[Bench, T], R], item: T) -> R:
    global _bench
    if not _bench:
        for name in (job.method.name, *methods):
            METHODS.load(name)  # a worker has its parent's sys.path
        COMPRESSORS.load(job.compression.kind)
        _bench = Bench(job)
    return work(_bench, item)
