"""Charges an edge's meter with what this end sends: by the kernel's count, where there is one."""

import time

import grpc

from cednode.daemon.links import sockets
from cednode.daemon.links.liveness import Connection
from cednode.daemon.links.options import ping_interval
from cednode.peer.streams.meter import HANDSHAKE_BYTES, PING_BYTES, Meter, cost_of

_UNANSWERED_BYTES = 600  # a look-up of the name, and a SYN with its repeats or its refusal
_CLOSING_BYTES = 300
_MOST_AT_FIRST = 4 * HANDSHAKE_BYTES
_UNANSWERED = "Failed to connect to remote host"  # gRPC's words


class Bill:
    """Of one connection."""

    def __init__(self, meter: Meter, connection: Connection) -> None:
        self._meter, self._connection = meter, connection
        self._opened = time.monotonic()
        # More than that is of an earlier connection to the same address, which is yet to close.
        self._charged = max(0.0, connection.traffic().sent - _MOST_AT_FIRST)
        self._estimate = float(HANDSHAKE_BYTES)

    def note_frame(self, length: int) -> None:
        self._estimate += cost_of(length)

    def settle(self) -> None:
        now = time.monotonic()
        if sockets.counts_traffic():
            total: float = self._connection.traffic().sent
        else:
            pings = (now - self._opened) / ping_interval(self._connection.timeout)
            total = self._estimate + 2 * PING_BYTES * pings
        self._meter.spend(total - self._charged, now)
        self._charged = total

    def close(self) -> None:
        self.settle()
        self._meter.spend(_CLOSING_BYTES, time.monotonic())


def cost_of_failed_call(error: BaseException, connection: Connection | None) -> float:
    """In both directions, since the other end may never know whose call it was."""
    if isinstance(error, grpc.aio.AioRpcError):
        is_unanswered = _UNANSWERED in (error.details() or "")
    else:
        is_unanswered = isinstance(error, OSError) and not (connection and connection.has_sent)
    return _UNANSWERED_BYTES if is_unanswered else 2 * HANDSHAKE_BYTES
