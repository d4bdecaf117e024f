"""Finds out that the running nodes have a topology without this node, or without its edge."""

import asyncio

from cednode.daemon.links.link import Link
from cednode.daemon.links.tls import Identity
from cednode.daemon.watching.status import ask
from cednode.errors import BadInput
from cednode.job import Job

NO_EDGE = "topology has no edge from"
ADVICE = (
    "A run cannot take a node or an edge that it did not start with. Give all nodes one topology, "
    "with `late: true` on those that may be absent, and a new --out folder. To keep the training "
    "so far, name a model from `cednode export` in problem.start"
)

_FIRST_LOOK, _LOOK_EVERY = 3.0, 10.0


async def require_known(job: Job, node: str, link: Link, identity: Identity | None) -> None:
    """For a neighbor that should have called by now. It may not be reachable from this end."""
    await asyncio.sleep(min(_FIRST_LOOK, job.peer_timeout / 2))
    while not link.measures.connections:
        reply = await ask(job, link.neighbor, identity, _LOOK_EVERY)
        if not isinstance(reply, str) and all(each.node != node for each in reply.neighbors):
            raise BadInput(f"{link.neighbor} is running, and its {NO_EDGE} {node}. {ADVICE}")
        await asyncio.sleep(_LOOK_EVERY)
