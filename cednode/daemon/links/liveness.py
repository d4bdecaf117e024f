"""Tells a slow connection from a dead one, by the kernel's count of its bytes.

The answer to a ping says nothing on a slow link, where it queues behind the data. Nor do frames:
one may take minutes, and a neighbor that holds Python's lock sends none. But its gRPC threads go on
pinging, so a connection that lives always moves some bytes.
"""

import asyncio
import time
from collections.abc import Collection, Coroutine
from typing import TypeVar

from cednode.daemon.links import sockets
from cednode.daemon.links.options import edge_timeout, patience, ping_interval
from cednode.job import Address

T = TypeVar("T")

_CHECKS_IN_PATIENCE = 40


class Connection:
    def __init__(self, remotes: Collection[Address], peer_timeout: float) -> None:
        """`remotes` are the numeric addresses that its other end may have."""
        self._remotes = {sockets.plain(*remote) for remote in remotes}
        self._peer_timeout = peer_timeout
        self.timeout = edge_timeout(peer_timeout)  # a budget may lengthen it
        self._moved_at = time.monotonic()
        self._sent: dict[int, int] = {}  # by inode, since a socket that has closed tells nothing
        self._sockets: list[sockets.Found] = []

    def traffic(self) -> sockets.Traffic:
        counts = self._counts()
        if not counts and sockets.counts_traffic():
            self._sockets = [s for s in sockets.tcp_sockets() if s.remote in self._remotes]
            counts = self._counts()
        return sockets.Traffic(
            sum(count.received for count in counts),
            sum(count.moved for count in counts),
            any(count.is_sending for count in counts),
            sum(self._sent.values()),
        )

    @property
    def has_sent(self) -> bool:
        """Whether TCP's own handshake has been seen to succeed."""
        return bool(self._sent)

    def quiet_for(self) -> float:
        """The seconds since `watch` last saw any bytes move."""
        return time.monotonic() - self._moved_at if sockets.counts_traffic() else 0.0

    def abort(self) -> None:
        for found in self._sockets:
            found.abort()

    def make_way_for(self, successor: "Connection | None") -> None:
        """What is still queued here would only compete with it for the link."""
        if successor and successor._remotes != self._remotes:
            self.abort()

    def _counts(self) -> list[sockets.Traffic]:
        counts = {found.inode: count for found in self._sockets if (count := found.traffic())}
        self._sent |= {inode: count.sent for inode, count in counts.items()}
        return list(counts.values())

    async def watch(self) -> None:
        """Raises TimeoutError once the connection is silent. It never returns."""
        if not sockets.counts_traffic():  # gRPC's pings then decide
            await asyncio.Future()
        interval = ping_interval(self.timeout)
        tick = patience(self.timeout) / _CHECKS_IN_PATIENCE
        silence = patience(self.timeout) + interval
        last, deadline = sockets.Traffic(), time.monotonic() + silence
        while True:
            await asyncio.sleep(tick)
            traffic, now = self.traffic(), time.monotonic()
            if traffic.received != last.received:
                deadline = now + silence - 2 * tick
            elif traffic.moved != last.moved:
                # The kernel of a frozen neighbor still takes gRPC's next ping, which must not
                # buy it time.
                deadline = max(deadline, now + silence - interval - 2 * tick)
            elif now >= deadline:
                self.abort()
                raise TimeoutError(f"silent for {silence:g}s")
            if (traffic.received, traffic.moved) != (last.received, last.moved):
                self._moved_at = now
            last = traffic

    async def unless_silent(self, handshake: Coroutine[None, None, T]) -> T:
        """However lively its connection is, a handshake has `peer_timeout` at most."""
        limit = patience(self.timeout)
        if sockets.counts_traffic():
            limit = max(limit, self._peer_timeout)
        tasks = asyncio.create_task(handshake), asyncio.create_task(self.watch())
        try:
            await asyncio.wait(tasks, timeout=limit, return_when=asyncio.FIRST_COMPLETED)
            if tasks[1].done():
                tasks[1].exception()
            if not tasks[0].done():
                raise TimeoutError
            return tasks[0].result()
        finally:
            for task in tasks:
                task.cancel()
