"""Keeps a process within its share of a core. Whatever uses the time, its steps make up for it."""

import math
from collections.abc import Callable

from cednode.peer.purse import Purse

_EARNED = 0.9  # of the share; the rest is for start-up, and for the step that overdraws
_SAVED = 0.01  # seconds of earnings, since a pause lasts longer than it is told to
_LONGEST_DEBT = 60.0  # seconds, for other work than a step's; more would stop all learning
_MOST_THINNED = 10.0  # since the other work may not be the links' at all
_SETTLING = 1.0  # seconds

LEAST_PAUSE = 0.01  # to sleep and wake costs as much as a small step


class Effort:
    def __init__(self, share: float, processor_time: Callable[[], float]) -> None:
        self.share = share
        self._purse = Purse(_EARNED * share, _EARNED * share * _SAVED)
        self._processor_time = processor_time
        self._counted: float | None = None
        self._in_pause = 0.0  # of the time since then
        # Messages come this many times as seldom, so that the steps keep half of the share.
        self.thinning = 1.0

    @property
    def due(self) -> float:
        return self._purse.due()

    def note_pause(self, began: float) -> None:
        if self._counted is not None and self.due > began:
            self._in_pause = self._processor_time() - self._counted

    def note_step(self, last_step: float, work: float) -> float:
        """Returns the seconds that it has cost. `work` bounds the step's own processor time."""
        counted, self._counted = self._counted, self._processor_time()
        if counted is None:
            return 0.0
        used = min(self._counted - counted, work + _LONGEST_DEBT * self._purse.rate)
        self._purse.spend(used, last_step)
        lead = (2 * min(self._in_pause, used) - used) / self._purse.rate / _SETTLING
        self.thinning = min(max(1.0, self.thinning * math.exp(min(lead, 1.0))), _MOST_THINNED)
        self._in_pause = 0.0
        return used / self._purse.rate
