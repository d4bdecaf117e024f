"""Callers share the event loop with the training, which keeps a quarter of its time."""

import asyncio
import time
from collections.abc import Awaitable
from typing import TypeVar

T = TypeVar("T")

_SHARE = 0.75  # a caller is waiting, while steps can be made up for
_CREDIT = 0.004  # seconds of work that need no pause
_LONGEST_WORK = 0.1  # beyond, the process has rather been suspended
_TICK = 0.001  # the event loop's shortest sleep


class Turns:
    """All that a task does between two waits counts as its work."""

    def __init__(self) -> None:
        self._queue = asyncio.Lock()
        self._began = 0.0
        self._even_at = 0.0  # when the training will have had its part

    async def take(self) -> None:
        if self._queue.locked() or self._even_at > time.monotonic() + _CREDIT:
            async with self._queue:
                while (ahead := self._even_at - _CREDIT - time.monotonic()) > 0:
                    await asyncio.sleep(max(ahead, _TICK))
        self._began = time.monotonic()

    def end(self) -> None:
        work = min(time.monotonic() - self._began, _LONGEST_WORK)
        self._even_at = max(self._even_at, time.monotonic() - work) + work / _SHARE

    async def wait(self, event: Awaitable[T]) -> T:
        self.end()
        try:
            return await event
        finally:
            await self.take()

    async def pause(self) -> None:
        """Returns at once, unless a pause is due."""
        self.end()
        await self.take()
