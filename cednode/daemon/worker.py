"""Runs a node's computations without making it deaf."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from typing import TypeVar

import numpy as np

T = TypeVar("T")

# Shorter work is not worth the hop to a thread and back.
_BRIEF = 0.02


class Worker:
    def __init__(self) -> None:
        # Overflow is reported as divergence, by the checks on what is sent and saved.
        quiet = partial(np.seterr, all="ignore")
        # NumPy keeps that setting in a context, which is cheaper to enter than `errstate`.
        self._quietly = copy_context()
        self._quietly.run(quiet)
        self._thread = ThreadPoolExecutor(1, "cednode-worker", initializer=quiet)
        self._last_took: dict[str, float] = {}
        self._last_turn = 0.0
        self.predictable = True  # whether the last duration of some work says anything of the next
        self.longest_turn = _BRIEF  # after this long, others on the event loop get a turn
        # For those who read the model on the event loop:
        self.passes = 1  # of the event loop in each turn of theirs
        self.is_in_thread = False  # whether `run` has work there, which may be changing the model
        self.before_thread: Callable[[], object] = lambda: None

    async def run(self, kind: str, work: Callable[[], T]) -> T:
        """On the event loop if this kind of work was brief the last time, else in the thread."""
        if not self.predictable or self._last_took.get(kind, _BRIEF) >= _BRIEF:
            return await self._run_in_thread(partial(self._timed, kind, work))
        # A replay never waits for a neighbor, and nor does a loop at own pace.
        if (started := time.monotonic()) - self._last_turn >= self.longest_turn:
            for _ in range(self.passes):
                await asyncio.sleep(0)
            self._last_turn = started = time.monotonic()
        result = self._quietly.run(work)
        self._last_took[kind] = time.monotonic() - started
        return result

    async def run_aside(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work)

    def close(self) -> None:
        self._thread.shutdown(wait=False)

    async def _run_in_thread(self, work: Callable[[], T]) -> T:
        self.before_thread()
        self.is_in_thread = True
        try:
            return await self.run_aside(work)
        finally:
            self.is_in_thread = False

    def _timed(self, kind: str, work: Callable[[], T]) -> T:
        started = time.monotonic()
        result = work()
        self._last_took[kind] = time.monotonic() - started
        return result
