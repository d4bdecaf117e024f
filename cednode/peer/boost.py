"""A classifier's step that grows as its loss falls, since the loss flattens as much."""

from collections.abc import Callable, Sequence

import numpy as np

from cednode.methods import LocalSteps, Method, Schedule
from cednode.methods.schedule import boost_code, is_probed
from cednode.peer.step_size import Scheduled
from cednode.peer.trailers import Trailer
from cednode.vectors import Vector, cells_of


class Boosted(Scheduled, Trailer):
    """All nodes must change their step in the same round, or Σy = 0 would break.

    So at the start of each period, a node works out the boost that its own loss allows. Each
    message carries the least that its sender has seen, and in the next period all use that.
    """

    size = 1

    def __init__(
        self, schedule: Schedule, loss_left: Callable[[Vector], float], period: int, lag: int
    ) -> None:
        super().__init__(schedule)
        self._loss_left, self._period, self._lag = loss_left, period, lag
        self._codes = np.zeros(3)
        self._least, self._agreed, self._applied = cells_of(self._codes)

    def apply(self, round: int, method: Method, local: LocalSteps | None = None) -> None:
        super().apply(round, method, local)
        _, agreed, applied = map(int, self._codes.tolist())
        boost = self._schedule.boost_for(agreed)
        if agreed != applied:
            method.rescale(boost / self._schedule.boost_for(applied))
            self._applied[0] = agreed
        method.pace *= boost

    def write(self, round: int, method: Method) -> bytes:
        if round % self._period == 0:
            is_due = is_probed(round, self._period)
            self._least[0] = boost_code(self._loss_left(method.x)) if is_due else self._agreed[0]
        return bytes([int(self._least[0])])

    def notice_sent(self, round: int, trailer: bytes) -> None:
        self._least[0] = trailer[0]

    def read(self, round: int, trailers: Sequence[bytes]) -> None:
        if trailers and round % self._period >= self._lag:  # else they are of the last period
            self._least[0] = min(self._least[0], min(trailers)[0])
        if (round + 1) % self._period == 0:
            self._agreed[0] = self._least[0]

    def arrays(self) -> dict[str, Vector]:
        return {"boost": self._codes}
