"""How nodes whose scripts take different numbers of steps still end in the same round."""

from collections.abc import Sequence

from cednode.methods import Method
from cednode.peer.learning.trailers import Trailer
from cednode.records import Record
from cednode.vectors import Vector


class _Ages(Record):
    known: int  # the rounds since the last step at any node, as far as this one has heard
    own: int
    has_stepped: bool  # in this round


class Ending(Trailer):
    """A node with no more steps goes on with empty rounds.

    Each message says how many rounds ago its sender last knew of a step at any node. News needs at
    most `hops` rounds, so that age reaches `hops` only once all have ended, and then at all alike.
    """

    def __init__(self, hops: int, lag: int) -> None:
        self.size = hops.bit_length() // 8 + 1
        self._hops, self._lag = hops, lag
        self._ages = _Ages()
        self.have_neighbors_ended = False

    @property
    def have_all_ended(self) -> bool:
        return self._ages.known >= self._hops and not self._ages.has_stepped

    @property
    def is_outrun(self) -> bool:
        """Whether some node has taken steps in a later round than this one."""
        return self._ages.own > self._ages.known

    def notice_move(self) -> None:
        self._ages.has_stepped = True

    def write(self, round: int, method: Method) -> bytes:
        ages = self._ages
        ages.known, ages.own = (0, 0) if ages.has_stepped else (ages.known + 1, ages.own + 1)
        ages.has_stepped = False
        return min(ages.known, self._hops).to_bytes(self.size, "little")

    def notice_sent(self, round: int, trailer: bytes) -> None:
        self._ages.known = int.from_bytes(trailer, "little")

    def read(self, round: int, trailers: Sequence[bytes]) -> None:
        self.have_neighbors_ended = len(trailers) > 1 and all(map(any, trailers[1:]))
        for trailer in trailers:
            self._ages.known = min(self._ages.known, int.from_bytes(trailer, "little") + self._lag)

    def arrays(self) -> dict[str, Vector]:
        return {"ages": self._ages.array}
