"""The calling end of an edge."""

import asyncio

import grpc

from cednode.daemon.link import Link, read_hello
from cednode.daemon.options import SERVICE, patience
from cednode.daemon.tls import Identity, open_channel
from cednode.errors import Refusal, quoted
from cednode.job import Job
from cednode.peer.peer import Peer

_FIRST_PAUSE = 0.05
_LONGEST_PAUSE = 0.5


async def keep_dialing(job: Job, peer: Peer, link: Link, identity: Identity | None) -> None:
    pause = _FIRST_PAUSE
    while True:
        arrival = link.arrival
        # If this node goes on without a neighbor that has finished, that one may yet return.
        if not link.released or link.neighbor not in peer.ledger.accounts:
            # A new channel resolves the name anew, and so follows a neighbor to another address.
            async with open_channel(job, link.neighbor, identity) as channel:
                try:
                    await _call(job, peer, link, channel)
                except Exception as error:
                    link.report(error)
        progressed = link.arrival > arrival
        pause = _FIRST_PAUSE if progressed else min(1.5 * pause, _LONGEST_PAUSE)
        await asyncio.sleep(pause)


async def _call(job: Job, peer: Peer, link: Link, channel: grpc.aio.Channel) -> None:
    call = channel.stream_stream(f"/{SERVICE}/Exchange")()
    try:
        async with asyncio.timeout(patience(job.peer_timeout)):
            await call.wait_for_connection()
            own = peer.hello(link.neighbor)
            await link.write(call.write, own)
            # Read the answer before sending more: on a write, a refusal would show as INTERNAL.
            theirs = await read_hello(call)
    except grpc.aio.AioRpcError as error:
        if error.code() != grpc.StatusCode.PERMISSION_DENIED:
            raise
        address = job.topology.hosts[link.neighbor].address
        reason = quoted(error.details() or "")
        raise Refusal(f"{address}, the address of {link.neighbor}, refuses: {reason}") from None
    await link.carry(link.open(call, own, theirs, greet=False))
