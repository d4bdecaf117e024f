"""The calling end of an edge."""

import asyncio

import grpc

from cednode.daemon.links.admission import ADVICE, NO_EDGE
from cednode.daemon.links.link import Link, read_hello
from cednode.daemon.links.liveness import Connection
from cednode.daemon.links.options import SERVICE
from cednode.daemon.links.resolver import resolve
from cednode.daemon.links.tls import Identity, open_channel
from cednode.errors import Refusal, quoted
from cednode.job import Job
from cednode.peer.paces import AnyPeer
from cednode.peer.streams.frames import Hello

_FIRST_PAUSE = 0.05
_LONGEST_PAUSE = 0.5


async def keep_dialing(job: Job, peer: AnyPeer, link: Link, identity: Identity | None) -> None:
    pause = _FIRST_PAUSE
    while True:
        arrival = link.arrival
        # If this node goes on without a neighbor that has finished, that one may yet return.
        if not link.released or not peer.is_attached(link.neighbor):
            try:
                await _call(job, link, identity)
            except Exception as error:
                link.report(error)
        progressed = link.arrival > arrival
        pause = _FIRST_PAUSE if progressed else min(1.5 * pause, _LONGEST_PAUSE)
        await asyncio.sleep(pause)


async def _call(job: Job, link: Link, identity: Identity | None) -> None:
    address = job.topology.hosts[link.neighbor].address
    # Anew for each attempt, to follow a neighbor to another address.
    link.dialed = await resolve(address)
    connection = Connection(link.dialed, job.peer_timeout)
    async with open_channel(job, link.neighbor, identity, link.dialed) as channel:
        call = channel.stream_stream(f"/{SERVICE}/Exchange")()
        try:
            own, theirs = await connection.unless_silent(_swap_hellos(link, call))
        except grpc.aio.AioRpcError as error:
            if error.code() != grpc.StatusCode.PERMISSION_DENIED:
                raise
            reason = quoted(details := error.details() or "") + f". {ADVICE}" * (NO_EDGE in details)
            raise Refusal(f"{address}, the address of {link.neighbor}, refuses: {reason}") from None
        await link.carry(link.open(call, own, theirs, greet=False, connection=connection))


async def _swap_hellos(link: Link, call: grpc.aio.StreamStreamCall) -> tuple[Hello, Hello]:
    await call.wait_for_connection()
    own = link.hello()
    await link.write(call.write, own)
    # Read the answer before sending more: on a write, a refusal would show as INTERNAL.
    return own, await read_hello(call)
