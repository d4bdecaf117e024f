"""A loop's first steps, which show `auto` how long a gradient takes.

They leave the model where it is, since what a step does to it depends on the plan.
"""

import time

from cednode.vectors import Vector


class TimedSteps:
    def __init__(self, start: Vector, steps_so_far: int) -> None:
        self.start = start
        self.steps = steps_so_far
        self.seconds: list[float] = []
        self._since = time.monotonic()

    def note_step(self) -> int:
        """Returns how many have been timed."""
        self.seconds.append((now := time.monotonic()) - self._since)
        self._since, self.steps = now, self.steps + 1
        return len(self.seconds)
