"""Asks running nodes how they are."""

import asyncio
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import grpc

from cednode.daemon.links.options import SERVICE
from cednode.daemon.links.resolver import resolve
from cednode.daemon.links.tls import Identity, load_identity, node_files, open_channel
from cednode.errors import BadInput
from cednode.job import Job, Topology
from cednode.job.statements import Statement
from cednode.peer.roster import Roster
from cednode.wire import node_pb2
from cednode.wire.node_pb2 import StatusReply

Replies = dict[str, StatusReply | str]  # each node's, or why there is none

NO_MEMBER = "the caller's certificate is no member's"


class Inquiry:
    """Learns of invited and revoked nodes from those that it asks."""

    def __init__(self, job: Job, timeout: float, identity: Identity | None = None) -> None:
        """Without an `identity`, it calls as any member whose key is on this machine."""
        self._timeout, self._spare = timeout, _identities_at_hand(job)
        self._identity = identity = identity or next(self._spare, None)
        self.roster = Roster(job, "", identity.has_authority_signed if identity else None)

    async def ask_all(self) -> Replies:
        """All members, also those that turn up on the way."""
        replies: Replies = {}
        while nodes := [node for node in self.roster.members if node not in replies]:
            replies |= await self.ask(nodes)
        return {node: replies[node] for node in self.roster.members}

    async def ask(self, nodes: Sequence[str]) -> Replies:
        """One that cannot be called is asked through its neighbors."""
        replies = dict(zip(nodes, await asyncio.gather(*map(self._ask, nodes)), strict=True))
        self._learn_from(replies.values())
        return replies

    async def announce(self, statement: Statement) -> Replies:
        """To all members that have an address."""
        request = node_pb2.Statement(body=statement.body, signature=statement.signature)
        topology = self.roster.topology
        nodes = [node for node in self.roster.members if topology.hosts[node].address]
        calls = (self._call(node, "Announce", request.SerializeToString(), node) for node in nodes)
        replies = dict(zip(nodes, await asyncio.gather(*calls), strict=True))
        self._learn_from(replies.values())
        return replies

    async def _ask(self, node: str) -> StatusReply | str:
        hosts, reply = self.roster.topology.hosts, None
        request = node_pb2.StatusRequest(neighbor=node).SerializeToString()
        if hosts[node].address and not isinstance(
            reply := await self._call(node, "Status", b"", node), str
        ):
            return reply
        near = [name for name in self.roster.neighbors(node) if hosts[name].address]
        others = await asyncio.gather(*(self._call(n, "Status", request, node) for n in near))
        answers = (each for each in others if not isinstance(each, str))
        return next(answers, reply or "it has no address, and no neighbor is connected to it")

    async def _call(self, node: str, method: str, request: bytes, of: str) -> StatusReply | str:
        while True:
            identity, topology = self._identity, self.roster.topology
            reply = await _call(topology, node, identity, self._timeout, method, request, of)
            if reply != NO_MEMBER:
                return reply
            if identity is self._identity:
                if not (spare := next(self._spare, None)):
                    return reply
                self._identity = spare

    def _learn_from(self, replies: Iterable[StatusReply | str]) -> None:
        for reply in replies:
            for each in () if isinstance(reply, str) else reply.statements:
                with suppress(BadInput):
                    self.roster.take(Statement(each.body, each.signature))


def _identities_at_hand(job: Job) -> Iterator[Identity | None]:
    if job.invited:
        yield load_identity(job, job.invited.node)
    elif isinstance(folder := job.tls, Path):
        nodes = [node for node in job.graph.nodes if node_files(folder, node)[1].exists()]
        yield from (load_identity(job, node) for node in nodes or job.graph.nodes)


async def ask(
    topology: Topology, node: str, identity: Identity | None, timeout: float
) -> StatusReply | str:
    return await _call(topology, node, identity, timeout, "Status", b"", node)


async def _call(
    topology: Topology,
    node: str,
    identity: Identity | None,
    timeout: float,
    method: str,
    request: bytes,
    of: str,
) -> StatusReply | str:
    address = topology.hosts[node].address
    assert address
    try:
        places = await asyncio.wait_for(resolve(address), timeout)
    except OSError as error:
        return str(error) or "no answer from the name service"
    async with open_channel(node, address, timeout, identity, places) as channel:
        call = channel.unary_unary(
            f"/{SERVICE}/{method}", response_deserializer=StatusReply.FromString
        )
        try:
            reply: StatusReply = await call(request, timeout=timeout)
        except grpc.aio.AioRpcError as error:
            details = error.details() or ""
            if "onnection refused" in details:
                return "not running"
            timed_out = error.code() == grpc.StatusCode.DEADLINE_EXCEEDED
            return "no answer" if timed_out else details.rpartition("last error: ")[2]
    return reply if reply.node == of else f"node {reply.node!r} answers at its address"
