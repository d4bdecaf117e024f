"""What sets each round's step."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from cednode.methods import Schedule, Steps
from cednode.vectors import Vector


class StepSize(ABC):
    @abstractmethod
    def apply(self, round: int, steps: Steps[Any]) -> None:
        """Runs before each step of a round. It rescales the dual if the step has changed."""

    def arrays(self) -> dict[str, Vector]:
        """Its state, for checkpoints."""
        return {}


class Scheduled(StepSize):
    """A step that follows the plan's schedule."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule

    def apply(self, round: int, steps: Steps[Any]) -> None:
        method = steps.method
        method.pace, last = self._schedule.pace(round), self._schedule.pace(max(0, round - 1))
        if steps.is_first and last and method.pace != last:
            method.rescale(method.pace / last)


class GivenRates(StepSize):
    """Learning rates that a user's loop sets, one for each slice of the model."""

    def __init__(self, groups: Sequence[slice]) -> None:
        self.groups = groups
        self.wanted = np.zeros(len(groups))
        self.applied = np.zeros(len(groups))

    def apply(self, round: int, steps: Steps[Any]) -> None:
        for group, last, rate in zip(self.groups, self.applied, self.wanted, strict=True):
            if last and rate != last:
                steps.rescale(float(rate / last), group)
        self.applied[:] = self.wanted
        steps.method.pace = float(self.wanted.max()) / steps.method.base_rate

    def arrays(self) -> dict[str, Vector]:
        return {"rates": self.applied}
