"""Keeps a process within its share of a core. Whatever uses the time, its steps make up for it."""

from collections.abc import Callable

from cednode.peer.purse import Purse

_EARNED = 0.9  # of the share; the rest is for start-up, and for the step that overdraws
_SAVED = 0.01  # seconds of earnings, since a pause lasts longer than it is told to
_LONGEST_DEBT = 60.0  # seconds, for other work than a step's; more would stop all learning


class Effort:
    def __init__(self, share: float, processor_time: Callable[[], float]) -> None:
        self.share = share
        self._purse = Purse(_EARNED * share, _EARNED * share * _SAVED)
        self._processor_time = processor_time
        self._counted: float | None = None

    @property
    def due(self) -> float:
        return self._purse.due()

    def note_step(self, last_step: float, work: float) -> float:
        """Returns the seconds that it has cost. `work` bounds the step's own processor time."""
        counted, self._counted = self._counted, self._processor_time()
        if counted is None:
            return 0.0
        used = min(self._counted - counted, work + _LONGEST_DEBT * self._purse.rate)
        self._purse.spend(used, last_step)
        return used / self._purse.rate
