"""Worker processes, one for each core, that may be ended at any moment.

Those of `multiprocessing.Pool` share a pipe and its lock. One that is ended while it writes, or
that the kernel kills, leaves the parent waiting for ever. Here each has a pipe of its own.
"""

import logging
import multiprocessing
import os
import signal
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection
from multiprocessing.pool import MapResult, ThreadPool
from queue import SimpleQueue
from traceback import format_exc
from typing import Self, TypeVar

import numpy  # noqa: F401 - its BLAS must be loaded before it can be limited
from threadpoolctl import threadpool_limits

from cednode.errors import BadInput

T = TypeVar("T")
R = TypeVar("R")


class Workers:
    def __init__(self) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        context = multiprocessing.get_context("spawn")
        self._idle = SimpleQueue[Connection]()
        self._processes = []
        for _ in range(cores or 1):
            own, theirs = context.Pipe()
            with theirs:
                self._processes.append(context.Process(target=_serve, args=[theirs], daemon=True))
                self._processes[-1].start()
            self._idle.put(own)
        self._callers = ThreadPool(cores)

    def imap(self, work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        return self._callers.imap(partial(self._call, work), items)

    def map_async(self, work: Callable[[T], R], items: Iterable[T]) -> MapResult[R]:
        return self._callers.map_async(partial(self._call, work), items)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._callers.terminate()
        for process in self._processes:
            process.kill()
            process.join()
        self._callers.join()
        while not self._idle.empty():
            self._idle.get().close()

    def _call(self, work: Callable[[T], R], item: T) -> R:
        pipe = self._idle.get()
        result: R
        try:
            pipe.send((work, item))
            error, result = pipe.recv()
        except (EOFError, OSError):
            raise BadInput("a worker process has died; it may have run out of memory") from None
        finally:
            self._idle.put(pipe)
        if error:
            raise error
        return result


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends its workers
    logging.disable(logging.WARNING)  # the parent has read the same files, and said it all
    threadpool_limits(1)
    with suppress(EOFError, ConnectionError):
        while True:
            work, item = pipe.recv()
            try:
                answer: tuple[Exception | None, object] = None, work(item)
            except Exception as error:
                error.add_note(format_exc())
                answer = error, None
            pipe.send(answer)
