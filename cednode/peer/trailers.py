"""A few bytes at the end of each message, for what all nodes must learn in the same round."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from zlib import crc32

import numpy as np

from cednode.errors import Fault, FaultKind, Refusal
from cednode.methods import Method
from cednode.peer.plan import Cadence, Voting
from cednode.peer.step_size import GivenRates
from cednode.vectors import Vector


class Trailer(ABC):
    size: int

    @abstractmethod
    def write(self, round: int, method: Method) -> bytes:
        """Runs before the first half of a round, once its step is set. Returns `size` bytes."""

    @abstractmethod
    def read(self, round: int, trailers: Sequence[bytes]) -> None:
        """Takes those bytes from the messages that this round applies, which a lag may leave none.

        This node's own come first.
        """

    def notice_step(self, is_first: bool) -> None:  # noqa: B027 - optional
        """A local step has been set."""

    def notice_sent(self, round: int, trailer: bytes) -> None:  # noqa: B027 - optional
        """Takes the bytes that the neighbors got. In a replay, `write` may have returned others."""

    def arrays(self) -> dict[str, Vector]:
        """Its state, for checkpoints."""
        return {}

    def notice_edge_change(self, is_alone: bool) -> None:  # noqa: B027 - optional
        """An edge of this node has been dropped or attached."""


class RateCheck(Trailer):
    """A checksum of a loop's learning rates.

    If one node rescaled y and another did not, Σy = 0 would break for good and in silence.
    """

    size = 4

    def __init__(self, rates: GivenRates, cadence: Cadence) -> None:
        self._rates = rates
        self._cadence = cadence
        self._of_steps = np.zeros(1)  # the checksum of this round's local steps so far

    def notice_step(self, is_first: bool) -> None:
        self._of_steps[0] = self._of_rates(0 if is_first else int(self._of_steps[0]))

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
            round -= self._cadence.lag
            raise Refusal(
                f"the nodes use different learning rates in round {round:,}. A scheduler must "
                "depend on the round alone, and be advanced to that round when a node resumes. "
                "Correct that, and run the same command again",
                fault=Fault(FaultKind.RATES, round),
            )

    def arrays(self) -> dict[str, Vector]:
        return {"rate_checksum": self._of_steps} if self._cadence.local_steps > 1 else {}

    def _checksum(self) -> bytes:
        checksum = int(self._of_steps[0]) if self._cadence.local_steps > 1 else self._of_rates(0)
        return checksum.to_bytes(self.size, "little")

    def _of_rates(self, earlier: int) -> int:
        return crc32(self._rates.applied.astype("<f8").tobytes(), earlier)


class ToleranceVote(Trailer):
    """Ends the run in the same round at all nodes, once the global gradient is small.

    The mean model moves by the learning rate times that gradient. So after each period, a node
    divides how far it moved by the sum of the rates, and votes. Each message carries the AND of
    the votes that its sender has seen, and after `hops` rounds that is the AND of all.
    """

    size = 1

    def __init__(self, voting: Voting, start: Vector, lag: int = 0) -> None:
        self.voting = voting
        self._lag = lag
        self._anchor = start.copy()
        self._rate_sum, self._vote, self._agreed = np.zeros((3, 1))

    @property
    def has_passed(self) -> bool:
        return bool(self._agreed[0])

    def write(self, round: int, method: Method) -> bytes:
        if round and round % self.voting.period == 0:
            moved = np.linalg.norm(method.x - self._anchor)
            room = self.voting.tolerance
            if self.voting.steepness:  # while y is still learning, nodes stand still but apart
                room = max(0.0, room - self.voting.steepness * method.disagreement())
            self._vote[0] = moved < room * self._rate_sum[0]
            self._anchor[:], self._rate_sum[0] = method.x, 0
        self._rate_sum += method.pace * method.base_rate
        return bytes([int(self._vote[0])])

    def notice_sent(self, round: int, trailer: bytes) -> None:
        self._vote[0] = trailer == b"\1"

    def read(self, round: int, trailers: Sequence[bytes]) -> None:
        if round % self.voting.period >= self._lag:  # else they are of the last period
            self._vote *= all(trailer == b"\1" for trailer in trailers)
        if self.is_counted_in(round):
            self._agreed[:] = self._vote

    def is_counted_in(self, round: int) -> bool:
        return round % self.voting.period == self.voting.hops - 1

    def notice_edge_change(self, is_alone: bool) -> None:
        # The optimum has moved. No distance is below a negative bound, so the next vote is no.
        self._rate_sum[0] = -1e300

    def arrays(self) -> dict[str, Vector]:
        return {
            "anchor": self._anchor,
            "rate_sum": self._rate_sum,
            "vote": self._vote,
            "agreed": self._agreed,
        }


class Coverage(Trailer):
    """Which nodes' data a model learns from: those that edges in use connect this node to.

    Each message carries a bit for every node that its sender has heard of in this period. After as
    many hops as there are nodes, the bits have crossed any connected part.
    """

    def __init__(self, nodes: Sequence[str], node: str, lag: int = 0) -> None:
        self.size = (len(nodes) + 7) // 8
        self._nodes = nodes
        self._lag, self._period = lag, len(nodes) * (lag + 1)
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
        if len(trailers) > 1 and round % self._period >= self._lag:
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
