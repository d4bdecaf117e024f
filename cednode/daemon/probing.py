"""Measures a node's links for `auto`. The dialing end sends Pings, whose padding comes back."""

import asyncio
import os
import time
from collections.abc import Callable
from contextlib import suppress

from cednode.daemon.link import Link
from cednode.daemon.network import Network
from cednode.peer.choice import Timing
from cednode.peer.framing import PIECE_BYTES

_PLAIN_PINGS = 5
_FIRST_PADDING = 2 << 10
# Padding doubles, as TCP's window does, until it adds this many seconds to a round trip.
_TELLING = 0.2


async def time_links(network: Network, is_wanted: Callable[[], bool]) -> Timing:
    """All at once, as in a round, since they may share an uplink."""
    probes = [asyncio.create_task(_time_link(link)) for link in network.dialed_links]
    for probe in probes:
        probe.add_done_callback(lambda _: network.notice_message())
    try:
        await network.until(lambda: not is_wanted() or all(probe.done() for probe in probes))
        return Timing.merge([Timing(), *(probe.result() for probe in probes if probe.done())])
    finally:
        for probe in probes:
            probe.cancel()


async def _time_link(link: Link) -> Timing:
    plain = min([await _round_trip(link, 0) for _ in range(_PLAIN_PINGS)])
    padding = _FIRST_PADDING
    while True:
        extra = max(0.0, await _round_trip(link, padding) - plain)
        if extra >= _TELLING:  # or the neighbor was busy
            extra = min(extra, max(0.0, await _round_trip(link, padding) - plain))
        if extra >= _TELLING or 2 * padding >= PIECE_BYTES:
            return Timing(latency=plain / 2, byte=extra / (2 * padding))
        padding *= 2


async def _round_trip(link: Link, padding: int) -> float:
    while True:
        if link.connected:
            started = time.monotonic()
            with suppress(ConnectionError):
                await link.ping(os.urandom(padding))  # a VPN may compress anything else
                return time.monotonic() - started
        await asyncio.sleep(0.02)
