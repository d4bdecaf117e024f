"""One end's half of an edge's budget. It pays for all packets that this end sends.

The driver charges it, since only the kernel knows the cost. The figures here are for planning.
"""

import math

from msgspec.structs import replace

from cednode.errors import Malformed
from cednode.job.budget import LEAST, Allowance
from cednode.peer.purse import Purse, terms_of
from cednode.peer.streams.frames import Hello

PACKET_BYTES = 160  # that a frame takes beside its own: TLS, its packet's headers, and an ACK
HANDSHAKE_BYTES = 3000  # from one end: TCP, TLS with certificates, HTTP/2 and a hello
PING_BYTES = 170  # from one end, of a ping, its answer and an ACK

_SEGMENT_BYTES = 1400
_PINGS_SHARE = 0.15
_HANDSHAKES_AWAITED = 4
_SPENT_IN = 10.0  # seconds, are savings
_MESSAGES_SAVED = 4  # at least, so that one of them overdraws by little


def cost_of(length: float) -> float:
    """Of a frame whose gRPC message is that long."""
    return length + PACKET_BYTES * math.ceil(length / _SEGMENT_BYTES)


class Meter(Purse):
    def __init__(self, own: Allowance | None) -> None:
        super().__init__(*terms_of(own, 0.5))
        self.own = self.budget = own

    def describe_in(self, hello: Hello) -> Hello:
        if not self.own:
            return hello
        return replace(hello, budget_bytes=self.own.bytes, budget_seconds=self.own.seconds)

    def hear(self, hello: Hello) -> None:
        """The stricter of the two budgets holds."""
        theirs = Allowance(hello.budget_bytes, hello.budget_seconds) if hello.budget_bytes else None
        if theirs and not (theirs.seconds > 0 and LEAST.rate <= theirs.rate < math.inf):
            raise Malformed("its budget is out of range")
        self.budget = min(filter(None, (self.own, theirs)), key=_strictness, default=None)
        self.rate, self.savings = terms_of(self.budget, 0.5)

    @property
    def least_ping_interval(self) -> float:
        return PING_BYTES / (_PINGS_SHARE * self.rate)

    def stretched(self, peer_timeout: float) -> float:
        """A neighbor is not lost while it saves up for a handshake."""
        return max(peer_timeout, round(_HANDSHAKES_AWAITED * HANDSHAKE_BYTES / self.rate))

    def interval(self, length: int, now: float) -> float:
        """After a payload of that length. It leaves enough to connect again."""
        if not self.budget:
            return 0.0
        spare = self.credit(now) - min(HANDSHAKE_BYTES, self.savings / 2)
        return cost_of(length + 1) / max(self.rate / 2, self.rate + spare / _SPENT_IN)

    def room(self, whole: int) -> float:
        """The best length of a payload, if all entries take `whole` bytes at the least.

        More bits for each bring little, unless they are cheap beside the packet.
        """
        if not self.budget:
            return math.inf
        return max(PACKET_BYTES, min(whole, max(_SEGMENT_BYTES, self.savings / _MESSAGES_SAVED)))


def _strictness(allowance: Allowance) -> tuple[float, float]:
    return allowance.rate, allowance.seconds
