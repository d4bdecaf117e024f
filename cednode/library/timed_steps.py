"""A loop's first steps, which show `auto` how long a gradient takes."""

import time


class TimedSteps:
    def __init__(self) -> None:
        self.seconds: list[float] = []
        self._since = time.monotonic()

    def note_step(self) -> int:
        """Returns how many have been timed."""
        self.seconds.append((now := time.monotonic()) - self._since)
        self._since = now
        return len(self.seconds)
