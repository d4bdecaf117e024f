"""A classifier's step that grows as its loss falls, since the loss flattens as much."""

from collections.abc import Callable, Sequence
from typing import Any

from cednode.methods import Cadence, Method, Schedule, Steps
from cednode.methods.schedule import boost_code, is_probed
from cednode.peer.learning.step_size import Scheduled
from cednode.peer.learning.trailers import Trailer
from cednode.records import Record
from cednode.vectors import Vector


class _Codes(Record):
    least: int  # that this node has seen in this period
    agreed: int  # in the last one
    applied: int


class Boosted(Scheduled, Trailer):
    """All nodes must change their step in the same round, or Σy = 0 would break.

    So at the start of each period, a node works out the boost that its own loss allows. Each
    message carries the least that its sender has seen, and in the next period all use that.
    """

    size = 1

    def __init__(
        self,
        schedule: Schedule,
        loss_left: Callable[[Vector], float],
        period: int,
        cadence: Cadence,
    ) -> None:
        super().__init__(schedule)
        self._loss_left, self._period, self._cadence = loss_left, period, cadence
        self._codes = _Codes()

    def apply(self, round: int, steps: Steps[Any]) -> None:
        super().apply(round, steps)
        codes, agreed = self._codes, self._codes.agreed
        boost = self._schedule.boost_for(agreed)
        if agreed != codes.applied:
            steps.method.rescale(boost / self._schedule.boost_for(codes.applied))
            codes.applied = agreed
        steps.method.pace *= boost

    def write(self, round: int, method: Method) -> bytes:
        codes = self._codes
        if round % self._period == 0:
            is_due = is_probed(round, self._period)
            codes.least = boost_code(self._loss_left(method.x)) if is_due else codes.agreed
        return bytes([codes.least])

    def notice_sent(self, round: int, trailer: bytes) -> None:
        self._codes.least = trailer[0]

    def read(self, round: int, trailers: Sequence[bytes]) -> None:
        codes = self._codes
        if trailers and self._cadence.is_due_within(round, self._period):
            codes.least = min(codes.least, min(trailers)[0])
        if (round + 1) % self._period == 0:
            codes.agreed = codes.least

    def arrays(self) -> dict[str, Vector]:
        return {"boost": self._codes.array}
