"""A few bytes at the end of each message, for what all nodes must learn in the same round."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from zlib import crc32

import numpy as np

from cednode.errors import Fault, FaultKind, Refusal
from cednode.methods import Cadence, Method
from cednode.peer.learning.step_size import GivenRates
from cednode.peer.plans.plan import Voting
from cednode.records import Record
from cednode.vectors import Vector


class Trailer(ABC):
    size: int

    @abstractmethod
    def write(self, round: int, method: Method) -> bytes:
        """Runs before the first half of a round, once its step is set. Returns `size` bytes."""

    @abstractmethod
    def read(self, round: int, trailers: Sequence[bytes]) -> None:
        """Takes those bytes from the messages that this round applies, if any are due yet.

        This node's own come first.
        """

    def notice_step(self, is_first: bool) -> None:  # noqa: B027 - optional
        """A step has been set."""

    def notice_sent(self, round: int, trailer: bytes) -> None:  # noqa: B027 - optional
        """Takes the bytes that the neighbors got. In a replay, `write` may have returned others."""

    def arrays(self) -> dict[str, Vector]:
        """Its state, for checkpoints."""
        return {}

    def notice_edge_change(self, is_alone: bool) -> None:  # noqa: B027 - optional
        """An edge of this node has been dropped or attached."""


class _Rates(Record):
    checksum: int  # of this round's steps so far


class RateCheck(Trailer):
    """A checksum of a loop's learning rates.

    If one node rescaled y and another did not, Σy = 0 would break for good and in silence.
    """

    size = 4

    def __init__(self, rates: GivenRates, cadence: Cadence) -> None:
        self._rates = rates
        self._cadence = cadence
        self._seen = _Rates()

    def notice_step(self, is_first: bool) -> None:
        earlier = 0 if is_first else self._seen.checksum
        self._seen.checksum = crc32(self._rates.applied.astype("<f8").tobytes(), earlier)

    def write(self, round: int, method: Method) -> bytes:
        return self._checksum()

    def notice_sent(self, round: int, trailer: bytes) -> None:
        if trailer != self._checksum():
            raise Refusal(
                f"round {round:,} is done again, with different learning rates than before. Keep "
                "them until the round at which the run stopped, and advance a scheduler to the "
                "round at which a node resumes",
                fault=Fault(FaultKind.REPLAY, round),
            )

    def read(self, round: int, trailers: Sequence[bytes]) -> None:
        if len(set(trailers)) > 1:
            round = self._cadence.due(round)
            raise Refusal(
                f"the nodes use different learning rates in round {round:,}. A scheduler must "
                "depend on the round alone, and be advanced to that round when a node resumes. "
                "Correct that, and run the same command again",
                fault=Fault(FaultKind.RATES, round),
            )

    def arrays(self) -> dict[str, Vector]:
        return {"rate_checksum": self._seen.array}

    def _checksum(self) -> bytes:
        return self._seen.checksum.to_bytes(self.size, "little")


class _Ballot(Record):
    rate_sum: float  # in this period
    is_yes: bool  # as far as this node has heard
    has_passed: bool


class ToleranceVote(Trailer):
    """Ends the run in the same round at all nodes, once the global gradient is small.

    The mean model moves by the learning rate times that gradient. So after each period, a node
    divides how far it moved by the sum of the rates, and votes. Each message carries the AND of
    the votes that its sender has seen, and after `hops` rounds that is the AND of all.
    """

    size = 1

    def __init__(self, voting: Voting, start: Vector, cadence: Cadence) -> None:
        self.voting = voting
        self._cadence = cadence
        self._anchor = start.copy()
        self._ballot = _Ballot()

    @property
    def has_passed(self) -> bool:
        return self._ballot.has_passed

    def write(self, round: int, method: Method) -> bytes:
        if round and round % self.voting.period == 0:
            moved = np.linalg.norm(method.x - self._anchor)
            room = self.voting.tolerance
            if self.voting.steepness:  # while y is still learning, nodes stand still but apart
                room = max(0.0, room - self.voting.steepness * method.disagreement())
            self._ballot.is_yes = bool(moved < room * self._ballot.rate_sum)
            self._anchor[:], self._ballot.rate_sum = method.x, 0
        self._ballot.rate_sum += method.pace * method.base_rate
        return bytes([self._ballot.is_yes])

    def notice_sent(self, round: int, trailer: bytes) -> None:
        self._ballot.is_yes = trailer == b"\1"

    def read(self, round: int, trailers: Sequence[bytes]) -> None:
        if self._cadence.is_due_within(round, self.voting.period):
            self._ballot.is_yes &= all(trailer == b"\1" for trailer in trailers)
        if self.is_counted_in(round):
            self._ballot.has_passed = self._ballot.is_yes

    def is_counted_in(self, round: int) -> bool:
        return round % self.voting.period == self.voting.hops - 1

    def notice_edge_change(self, is_alone: bool) -> None:
        # The optimum has moved. No distance is below a negative bound, so the next vote is no.
        self._ballot.rate_sum = -1e300

    def arrays(self) -> dict[str, Vector]:
        return {"anchor": self._anchor, "ballot": self._ballot.array}


class Coverage(Trailer):
    """Which nodes' data a model learns from: those that edges in use connect this node to.

    Each message carries a bit for every node that its sender has heard of in this period. After as
    many hops as there are nodes, the bits have crossed any connected part.
    """

    def __init__(self, nodes: Sequence[str], node: str, cadence: Cadence) -> None:
        self.size = (len(nodes) + 7) // 8
        self._nodes = nodes
        self._cadence, self._period = cadence, cadence.rounds_to_cross(len(nodes))
        self._itself = np.array([name == node for name in nodes], np.float64)
        self._heard, self._covered = self._itself.copy(), np.ones(len(nodes))

    @property
    def nodes(self) -> list[str]:
        return [self._nodes[rank] for rank in np.flatnonzero(self._covered).tolist()]

    def begin_with(self, nodes: Collection[str]) -> None:
        self._covered[:] = [name in nodes for name in self._nodes]

    def write(self, round: int, method: Method) -> bytes:
        if round % self._period == 0:
            self._heard[:] = self._itself
        return np.packbits(self._heard > 0).tobytes()

    def notice_sent(self, round: int, trailer: bytes) -> None:
        self._heard[:] = np.unpackbits(np.frombuffer(trailer, np.uint8), count=len(self._nodes))

    def read(self, round: int, trailers: Sequence[bytes]) -> None:
        if len(trailers) > 1 and self._cadence.is_due_within(round, self._period):
            bits = np.frombuffer(b"".join(trailers[1:]), np.uint8).reshape(-1, self.size)
            heard = np.unpackbits(np.bitwise_or.reduce(bits), count=len(self._nodes))
            np.maximum(self._heard, heard, out=self._heard)
        if (round + 1) % self._period == 0:
            self._covered[:] = self._heard

    def notice_edge_change(self, is_alone: bool) -> None:
        if is_alone:
            self._heard[:] = self._covered[:] = self._itself

    def arrays(self) -> dict[str, Vector]:
        return {"heard": self._heard, "covered": self._covered}
