"""A slow link inside the daemon: the sender holds each frame back until it would have arrived."""

import asyncio
import time
from collections.abc import Awaitable, Callable

from cednode.graph.links import Lane
from cednode.peer.streams.framing import wire_length

_BUFFERED = 0.02  # seconds

Write = Callable[[bytes], Awaitable[None]]


class DelayedWrites:
    """Takes the place of a stream's `write`, while `deliver` runs beside it."""

    def __init__(self, write: Write, lane: Lane) -> None:
        self._write = write
        self._lane = lane
        self._in_flight: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()

    async def write(self, data: bytes) -> None:
        arrival = self._lane.arrival(time.monotonic(), wire_length(len(data)))
        self._in_flight.put_nowait((arrival, data))
        # Like a socket, it takes a little more than it has sent, so that the link never idles.
        await _sleep_until(self._lane.busy_until - _BUFFERED)

    async def deliver(self) -> None:
        while True:
            arrival, data = await self._in_flight.get()
            await _sleep_until(arrival)
            await self._write(data)


async def _sleep_until(moment: float) -> None:
    if (left := moment - time.monotonic()) > 0:
        await asyncio.sleep(left)
