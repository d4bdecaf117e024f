"""Asks running nodes how they are."""

import asyncio
from collections.abc import Sequence
from pathlib import Path

import grpc

from cednode.daemon.links.options import SERVICE
from cednode.daemon.links.resolver import resolve
from cednode.daemon.links.tls import Identity, node_files, open_channel, read_identity
from cednode.job import Job
from cednode.wire.node_pb2 import StatusReply


async def ask_all(job: Job, nodes: Sequence[str], timeout: float) -> dict[str, StatusReply | str]:
    """Each node's reply, or why there is none."""
    identity = _any_identity(job.tls, job.graph.nodes) if isinstance(job.tls, Path) else None
    replies = await asyncio.gather(*(ask(job, node, identity, timeout) for node in nodes))
    return dict(zip(nodes, replies, strict=True))


async def ask(job: Job, node: str, identity: Identity | None, timeout: float) -> StatusReply | str:
    try:
        places = await asyncio.wait_for(resolve(job.topology.hosts[node].address), timeout)
    except OSError as error:
        return str(error) or "no answer from the name service"
    async with open_channel(job, node, identity, places) as channel:
        call = channel.unary_unary(
            f"/{SERVICE}/Status", response_deserializer=StatusReply.FromString
        )
        try:
            reply: StatusReply = await call(b"", timeout=timeout)
        except grpc.aio.AioRpcError as error:
            details = error.details() or ""
            if "onnection refused" in details:
                return "not running"
            timed_out = error.code() == grpc.StatusCode.DEADLINE_EXCEEDED
            return "no answer" if timed_out else details.rpartition("last error: ")[2]
    return reply if reply.node == node else f"node {reply.node!r} answers at its address"


def _any_identity(folder: Path, nodes: Sequence[str]) -> Identity:
    """Every node's certificate may ask for status, so use one whose key is on this machine."""
    present = (node for node in nodes if node_files(folder, node)[1].exists())
    return read_identity(folder, next(present, nodes[0]))
