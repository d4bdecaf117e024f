"""Measures a node's links for `auto`. Both ends send Pings, whose padding comes back."""

import asyncio
import os
import time
from collections.abc import Callable
from contextlib import suppress

from cednode.daemon.links.link import Link
from cednode.daemon.links.network import Network
from cednode.peer.in_rounds.tree import thin_among
from cednode.peer.plans.timing import Timing

_PLAIN_PINGS = 5
_PAUSE = 0.004  # seconds between them
# From the third on they double, as TCP's window does. That one fits into its first window.
_PADDINGS = tuple(kibibytes << 10 for kibibytes in (2, 6, 12, 24, 48, 96))
_TELLING = 0.08  # seconds that a padding adds to a round trip
_FASTEST = _TELLING / (2 * _PADDINGS[-1])  # seconds a byte; less is mostly noise


async def time_links(network: Network, is_wanted: Callable[[], bool]) -> Timing:
    """All at once, as in a round, since they may share an uplink."""
    links = {name: link for name, link in network.links.items() if not network.peer.is_late(name)}
    probes = [asyncio.create_task(_time_link(link)) for link in links.values()]
    for probe in probes:
        probe.add_done_callback(lambda _: network.notice_message())
    try:
        await network.until(lambda: not is_wanted() or all(probe.done() for probe in probes))
        found = {name: p.result() for name, p in zip(links, probes, strict=True) if p.done()}
        rates = {name: 1 / max(timing.byte, _FASTEST) for name, timing in found.items()}
        thin = tuple((network.peer.node, name) for name in thin_among(rates))
        return Timing.merge([Timing(thin=thin), *found.values()])
    finally:
        for probe in probes:
            probe.cancel()


async def _time_link(link: Link) -> Timing:
    plain = min(await asyncio.gather(*(_plain_trip(link, turn) for turn in range(_PLAIN_PINGS))))
    byte = 0.0
    for padding in _PADDINGS:
        extra = max(0.0, await _round_trip(link, padding) - plain)
        if extra >= max(_TELLING, 1.5 * byte * 2 * padding):  # the neighbor may have been busy
            extra = min(extra, max(0.0, await _round_trip(link, padding) - plain))
        byte = extra / (2 * padding)
        if extra >= _TELLING:
            break
    return Timing(latency=plain / 2, byte=byte)


async def _plain_trip(link: Link, turn: int) -> float:
    await asyncio.sleep(turn * _PAUSE)
    return await _round_trip(link, 0)


async def _round_trip(link: Link, padding: int) -> float:
    while True:
        if link.connected:
            started = time.monotonic()
            with suppress(ConnectionError):
                await link.ping(os.urandom(padding))  # a VPN may compress anything else
                return time.monotonic() - started
        await asyncio.sleep(0.02)
