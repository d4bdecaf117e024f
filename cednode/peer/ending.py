"""How nodes whose scripts take different numbers of steps still end in the same round."""

from collections.abc import Sequence

import numpy as np

from cednode.methods import Method
from cednode.peer.trailers import Trailer
from cednode.vectors import Vector


class Ending(Trailer):
    """A node with no more steps goes on with empty rounds.

    Each message says how many rounds ago its sender last knew of a step at any node. News needs at
    most `hops` rounds, so that age reaches `hops` only once all have ended, and then at all alike.
    """

    def __init__(self, hops: int, lag: int) -> None:
        self.size = hops.bit_length() // 8 + 1
        self._hops, self._lag = hops, lag
        self._ages = np.zeros(3)
        self._age, self._own_age, self._has_stepped = self._ages.reshape(3, 1)
        self.have_neighbors_ended = False

    @property
    def have_all_ended(self) -> bool:
        return bool(self._age[0] >= self._hops and not self._has_stepped[0])

    @property
    def is_outrun(self) -> bool:
        """Whether some node has taken steps in a later round than this one."""
        return bool(self._own_age[0] > self._age[0])

    def notice_move(self) -> None:
        self._has_stepped[0] = 1

    def write(self, round: int, method: Method) -> bytes:
        self._ages[:2] = 0 if self._has_stepped[0] else self._ages[:2] + 1
        self._has_stepped[0] = 0
        return min(int(self._age[0]), self._hops).to_bytes(self.size, "little")

    def notice_sent(self, round: int, trailer: bytes) -> None:
        self._age[0] = int.from_bytes(trailer, "little")

    def read(self, round: int, trailers: Sequence[bytes]) -> None:
        self.have_neighbors_ended = len(trailers) > 1 and all(map(any, trailers[1:]))
        for trailer in trailers:
            self._age[0] = min(self._age[0], int.from_bytes(trailer, "little") + self._lag)

    def arrays(self) -> dict[str, Vector]:
        return {"ages": self._ages}
