"""The idle steps of a short loop at own pace, where no neighbor's round holds it back."""

import math
import time

from cednode.peer.learning.progress import Progress


class Idling:
    """An idle step lasts as long as a real one. So the node runs the clock as if it had more."""

    def __init__(self) -> None:
        self._began = time.monotonic()
        self._last = self._seconds = math.inf

    def begin_turn(self) -> None:
        self._began = time.monotonic()

    def note_step(self) -> None:
        """The shorter of two counts, since one may have had an evaluation."""
        seconds = time.monotonic() - self._began
        self._seconds, self._last = min(seconds, self._last), seconds

    def pass_time(self) -> None:
        time.sleep(self._seconds)


def follow_clock(progress: Progress, run_steps: int, spread: float) -> None:
    """What the fleet has taken meanwhile stands for idle steps first, and then for real ones."""
    if progress.counted is not None:
        progress.idle -= run_steps - progress.counted
    missed = max(0, math.floor(-progress.idle / spread))
    progress.counted, progress.missed = run_steps, progress.missed + missed
    progress.idle += missed * spread
