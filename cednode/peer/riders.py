"""What must happen at all nodes in the same round, arranged by a few bytes on each message."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from zlib import crc32

import numpy as np

from cednode.errors import Fault, FaultKind, Refusal
from cednode.methods import Method, Schedule
from cednode.vectors import Vector


class Rider(ABC):
    size: int
    finished = False

    @abstractmethod
    def before(self, round: int, method: Method) -> bytes:
        """Runs before the first half of a round. Returns `size` bytes for the message."""

    def hear(self, round: int, notes: Sequence[bytes]) -> None:  # noqa: B027 - optional
        """Takes those bytes from this node's message and its neighbors'."""

    def arrays(self) -> dict[str, Vector]:
        """Its state, for checkpoints."""
        return {}

    def notice_change(self, alone: bool) -> None:  # noqa: B027 - optional
        """An edge of this node has been dropped or attached."""

    def first_join_from(self, round: int) -> int:
        return round


class Scheduled(Rider):
    """A step that follows the job's schedule. All nodes know that, so nothing is sent."""

    size = 0

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule

    def before(self, round: int, method: Method) -> bytes:
        method.pace, last = self._schedule.pace(round), self._schedule.pace(max(0, round - 1))
        if last and method.pace != last:
            method.rescale(method.pace / last)
        return b""


class GivenRates(Rider):
    """Learning rates that a user's loop sets, one for each slice of the model.

    If one node rescaled y and another did not, Σy = 0 would break for good and in silence. So each
    message carries a checksum of the rates.
    """

    size = 4

    def __init__(self, groups: Sequence[slice]) -> None:
        self.groups = groups
        self.wanted = np.zeros(len(groups))
        self._applied = np.zeros(len(groups))

    def before(self, round: int, method: Method) -> bytes:
        for group, last, rate in zip(self.groups, self._applied, self.wanted, strict=True):
            if last and rate != last:
                method.rescale(float(rate / last), group)
        self._applied[:] = self.wanted
        method.pace = float(self.wanted.max()) / method.base_rate
        return self._checksum()

    def hear(self, round: int, notes: Sequence[bytes]) -> None:
        if notes[0] != self._checksum():
            raise Refusal(
                f"round {round:,} is done again, with different learning rates than before. Keep "
                "them until the round at which the run stopped, and advance a scheduler to the "
                "round at which a node resumes",
                fault=Fault(FaultKind.REPLAY, round),
            )
        if len(set(notes)) > 1:
            raise Refusal(
                f"the nodes use different learning rates in round {round:,}. A scheduler must "
                "depend on the round alone, and be advanced to that round when a node resumes. "
                "Correct that, and run the same command again",
                fault=Fault(FaultKind.RATES, round),
            )

    def arrays(self) -> dict[str, Vector]:
        return {"rates": self._applied}

    def _checksum(self) -> bytes:
        return crc32(self._applied.astype("<f8").tobytes()).to_bytes(self.size, "little")


class Tolerance(Rider):
    """Ends the run in the same round at all nodes, once the global gradient is small.

    The mean model moves by the learning rate times that gradient. So after each period, a node
    divides how far it moved by the sum of the rates, and votes. Each message carries the AND of
    the votes that its sender has seen, and after `hops` rounds that is the AND of all.
    """

    size = 1

    def __init__(self, tolerance: float, hops: int, delta: float, start: Vector) -> None:
        self._tolerance = tolerance
        self._hops = max(1, hops)
        # Long enough for every entry to have had its turn in a message.
        self._period = max(20, 2 * self._hops, math.ceil(2 / delta))
        self._anchor = start.copy()
        self._rates, self._vote, self._agreed = np.zeros((3, 1))

    @property
    def finished(self) -> bool:  # type: ignore[override]
        return bool(self._agreed[0])

    def before(self, round: int, method: Method) -> bytes:
        if round and round % self._period == 0:
            moved = np.linalg.norm(method.x - self._anchor)
            self._vote[0] = moved < self._tolerance * self._rates[0]
            self._anchor[:], self._rates[0] = method.x, 0
        self._rates += method.pace * method.base_rate
        return bytes([int(self._vote[0])])

    def hear(self, round: int, notes: Sequence[bytes]) -> None:
        self._vote[0] = all(note == b"\1" for note in notes)
        if round % self._period == self._hops - 1:
            self._agreed[:] = self._vote

    def notice_change(self, alone: bool) -> None:
        self._rates[0] = -1e300  # the optimum has moved, so the next vote is no

    def first_join_from(self, round: int) -> int:
        """Not while votes are spreading: a newcomer's would not reach everyone in time."""
        within = round % self._period
        return round + self._hops - within if 0 < within < self._hops else round

    def arrays(self) -> dict[str, Vector]:
        return {
            "anchor": self._anchor,
            "rate_sum": self._rates,
            "vote": self._vote,
            "agreed": self._agreed,
        }


class Coverage(Rider):
    """Which nodes' data a model learns from: those that edges in use connect this node to.

    Each message carries a bit for every node that its sender has heard of in this period. After as
    many rounds as there are nodes, the bits have crossed any connected part.
    """

    def __init__(self, nodes: Sequence[str], node: str) -> None:
        self.size = (len(nodes) + 7) // 8
        self._nodes = nodes
        self._itself = np.array([name == node for name in nodes], np.float64)
        self._heard, self._covered = self._itself.copy(), np.ones(len(nodes))

    @property
    def nodes(self) -> list[str]:
        return [self._nodes[rank] for rank in np.flatnonzero(self._covered).tolist()]

    def before(self, round: int, method: Method) -> bytes:
        if round % len(self._nodes) == 0:
            self._heard[:] = self._itself
        return np.packbits(self._heard > 0).tobytes()

    def hear(self, round: int, notes: Sequence[bytes]) -> None:
        bits = np.frombuffer(b"".join(notes), np.uint8).reshape(len(notes), -1)
        self._heard[:] = np.unpackbits(np.bitwise_or.reduce(bits), count=len(self._nodes))
        if (round + 1) % len(self._nodes) == 0:
            self._covered[:] = self._heard

    def notice_change(self, alone: bool) -> None:
        if alone:
            self._heard[:] = self._covered[:] = self._itself

    def arrays(self) -> dict[str, Vector]:
        return {"heard": self._heard, "covered": self._covered}
