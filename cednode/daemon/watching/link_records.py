"""Writes a node's links.json from what it has measured so far."""

import asyncio
from collections.abc import Mapping
from pathlib import Path

from msgspec import UNSET

from cednode.daemon.links.link import Link
from cednode.daemon.watching.state import NodeState
from cednode.results.links import LinkRecord, Links, write_links


async def record_links(state: NodeState, links: Mapping[str, Link], folder: Path) -> None:
    job, node, tally = state.job, state.peer.node, state.tally
    paces = pace.edges if (pace := state.peer.pace) else {}
    records = {
        name: LinkRecord(
            job.graph.neighbors[node].get(name) or state.peer.roster.weight(name),
            tally.waited_for.get(name, 0.0),
            tally.round_trips[name].mean if name in tally.round_trips else link.measures.recent_rtt,
            job.topology.is_loopback(node, name),
            tally.outages.get(name, 0.0),
            paces.get(name, UNSET),
        )
        for name, link in links.items()
    }
    await asyncio.to_thread(write_links, folder, Links(records, tally.events.copy(), job=job.title))
