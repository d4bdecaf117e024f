"""Who may open a stream to a node, or ask for its status."""

import asyncio
import time

import grpc
import msgspec

from cednode.daemon.links.link import Link
from cednode.daemon.links.tls import Identity, certificate_of, is_certified_as, is_invitees
from cednode.daemon.watching.status import ask
from cednode.errors import BadInput, quoted
from cednode.job import Job
from cednode.job.statements import Statement
from cednode.peer.paces import AnyPeer
from cednode.peer.roster import Roster
from cednode.peer.streams.frames import Hello

NO_EDGE = "topology has no edge from"
HAS_EDGE = "this end's own call has the edge"
ADVICE = (
    "A run at own pace takes a new node by `cednode invite`. Else give all nodes one topology, "
    "with `late: true` on those that may be absent, and a new --out folder. To keep the training "
    "so far, name a model from `cednode export` in problem.start"
)
STATEMENT_KEY = "cednode-statement-bin"  # in a refusal's metadata: the caller's revocation

_LOOK_EVERY = 10.0
_STATEMENTS = msgspec.msgpack.Decoder(list[Statement])


def admit(
    hello: Hello, node: str, roster: Roster, context: grpc.aio.ServicerContext, has_tls: bool
) -> None:
    """Raises BadInput with the reason. A sound invitation makes its caller a member."""
    if has_tls and not is_certified_as(context, hello.node):
        raise BadInput(f"the certificate is not that of node {quoted(hello.node)}")
    if hello.to != node:
        raise BadInput(f"this is node {node}, not {quoted(hello.to)}")
    if hello.node in roster.revoked:
        raise BadInput(f"node {hello.node} has been revoked")
    if hello.invitations:
        try:
            statements = _STATEMENTS.decode(hello.invitations)
        except (msgspec.DecodeError, UnicodeError):
            raise BadInput("the invitation cannot be read") from None
        roster.admit(hello.node, statements, certificate_of(context), time.time())
    elif roster.is_invited(hello.node) or is_invitees(context):
        raise BadInput(f"node {quoted(hello.node)} must show its invitation")
    if hello.node not in roster.neighbors(node):
        raise BadInput(f"{node}'s {NO_EDGE} {quoted(hello.node)}")


def may_ask(roster: Roster, context: grpc.aio.ServicerContext) -> bool:
    """Any certificate of the authority's may, but one that is revoked or has not been admitted."""
    if any(is_certified_as(context, node) for node in roster.revoked):
        return False
    return not is_invitees(context) or roster.has_certificate(certificate_of(context))


async def require_known(job: Job, peer: AnyPeer, link: Link, identity: Identity | None) -> None:
    """For a neighbor that has said that it takes no call from this node. It may still make one."""
    topology = peer.roster.topology
    reply = await ask(topology, link.neighbor, identity, _LOOK_EVERY)
    is_unknown = not isinstance(reply, str) and all(n.node != peer.node for n in reply.neighbors)
    if is_unknown and not peer.is_set_up:
        raise BadInput(f"{link.neighbor} is running, and its {NO_EDGE} {peer.node}. {ADVICE}")
    await asyncio.sleep(max(_LOOK_EVERY, job.peer_timeout))
