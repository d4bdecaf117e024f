"""Who belongs to the fleet: the topology's nodes and the invited ones, less the revoked.

Statements only ever add to it, so they may arrive in any order from any side, but for one rule: an
invitation comes after those of its neighbors. Each node passes them on in the order it took them.
"""

from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime

from cednode.errors import BadInput, quoted
from cednode.job import Job
from cednode.job.statements import MAX_BYTES, Invitation, Revocation, Statement

IsSigned = Callable[[Statement], bool]


class Roster:
    def __init__(
        self,
        job: Job,
        node: str,
        is_signed: IsSigned | None = None,
        stored: Iterable[Statement] = (),
    ) -> None:
        """Without TLS there is no authority, and so no `is_signed`."""
        self.topology = job.topology  # it keeps the revoked
        self.revoked: dict[str, Statement] = {}
        self.statements = list(job.invited.statements if job.invited else ())
        self.on_change: list[Callable[[], None]] = []
        self._job, self._node, self._is_signed = job, node, is_signed
        contents = (each.content for each in self.statements)
        self._invitations = {each.node: each for each in contents if isinstance(each, Invitation)}
        for statement in stored:
            self.take(statement)

    @property
    def members(self) -> Sequence[str]:
        nodes = self.topology.graph.nodes
        return [node for node in nodes if node not in self.revoked] if self.revoked else nodes

    @property
    def is_shut_out(self) -> bool:
        return self._node in self.revoked

    def neighbors(self, node: str) -> list[str]:
        return [name for name in self.topology.graph.neighbors[node] if name not in self.revoked]

    def weight(self, neighbor: str) -> float:
        """With no barrier, an edge may move a node only as far as if all its edges did at once."""
        degree = max(len(self.neighbors(end)) for end in (self._node, neighbor))
        return min(self._job.graph.neighbors[self._node].get(neighbor, 1.0), 1 / (1 + degree))

    def parts(self) -> list[list[str]]:
        """The members, by who can reach whom."""
        parts: list[list[str]] = []
        left = dict.fromkeys(self.members)
        while left:
            parts.append(part := [next(iter(left))])
            del left[part[0]]
            for node in part:
                part += (near := [name for name in self.neighbors(node) if name in left])
                for name in near:
                    del left[name]
        return parts

    def take(self, statement: Statement) -> None:
        """From a member or the operator. Raises BadInput unless the authority has signed it."""
        if statement in self.statements:
            return
        content = self._read(statement)
        if content.node in (
            self.revoked if isinstance(content, Revocation) else self.topology.hosts
        ):
            return
        if isinstance(content, Revocation):
            self.revoked[content.node] = statement
        else:
            self.topology = self.topology.with_invited(content)
            self._invitations[content.node] = content
        self.statements.append(statement)
        for notice in self.on_change:
            notice()

    def admit(
        self, node: str, statements: Sequence[Statement], certificate: str, now: float
    ) -> None:
        """For a caller that shows an invitation, after any that it needs. Raises BadInput.

        `certificate` is the digest of the one it has called with, and `now` is Unix time.
        """
        contents = [self._read(each) for each in statements]
        own = contents[-1] if contents else None
        if not isinstance(own, Invitation) or (own.node, own.certificate) != (node, certificate):
            raise BadInput(f"the invitation is not for this certificate of node {quoted(node)}")
        if self._invitations.get(node) == own:
            return
        if node in self.topology.hosts:
            raise BadInput(f"the id {node} is in use")
        if self._node not in own.via:
            raise BadInput(f"the invitation is for other neighbors than {self._node}")
        if now > own.expires:
            day = datetime.fromtimestamp(own.expires, UTC)
            raise BadInput(f"the invitation expired unused on {day:%Y-%m-%d %H:%M} UTC")
        if unknown := set(own.via) - {*self.topology.hosts, *(each.node for each in contents)}:
            raise BadInput(f"the invitation names {quoted(min(unknown))}, which is no member")
        for statement in statements:
            self.take(statement)

    def is_invited(self, node: str) -> bool:
        return node in self._invitations

    def has_joined_by(self, node: str, neighbor: str) -> bool:
        return node in self._invitations and neighbor in self._invitations[node].via

    def has_certificate(self, digest: str) -> bool:
        return any(each.certificate == digest for each in self._invitations.values())

    def _read(self, statement: Statement) -> Invitation | Revocation:
        if not self._is_signed:
            raise BadInput("the job has no `tls`, and so no authority")
        if len(statement.body) > MAX_BYTES or not self._is_signed(statement):
            raise BadInput("the job's authority has not signed it")
        try:
            content = statement.content
        except ValueError as error:
            raise BadInput(f"it needs a newer cednode: {error}") from None
        require_open(self._job, type(content))
        return content


def require_open(job: Job, kind: type[Invitation | Revocation]) -> None:
    """That the job's fleet can change in that way."""
    if job.pace != "own" or job.on_peer_loss != "evict":
        raise BadInput("a fleet can change only with `pace: own` and `on_peer_loss: evict`")
    if kind is Invitation and (not job.problem or job.finish == "average"):
        raise BadInput(
            "an invited node needs a job with a `problem`, and without `finish: average`"
        )
