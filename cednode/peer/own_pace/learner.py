"""A node's mathematics at own pace: its steps, and whether it is near the optimum."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cednode.compress import Compression
from cednode.compress.ladder import Ladder, ladder_for
from cednode.compress.sparse import TopK
from cednode.methods.cadence import Cadence
from cednode.methods.own_steps import OwnSteps
from cednode.methods.steps import Source
from cednode.methods.transfers import Transfers
from cednode.peer.learning.base import LearnerBase
from cednode.peer.learning.step_size import StepSize
from cednode.peer.plans.plan import Coding, Voting
from cednode.records import Record
from cednode.vectors import Vector, distance, norm


class Totals(Record):
    seconds: float  # that the fleet has trained
    has_converged: bool


class OwnLearner(LearnerBase):
    method: Transfers
    steps: OwnSteps[Any]

    def __init__(
        self,
        steps: OwnSteps[Any],
        coding: Coding,
        step_size: StepSize | None,
        cadence: Cadence,
        voting: Voting | None,
        counts_own_steps: bool,
    ) -> None:
        """A decay that `counts_own_steps` leaves a slow node with a longer step."""
        self.coding, self.ladder = coding, ladder_of(coding, steps.method.x.size)
        super().__init__(steps, self.ladder.rungs[-1], step_size, cadence)
        # Of the shortest message with all the entries that one may have
        self.whole_bytes = TopK(_settings_of(coding), steps.method.x.size).payload_bytes
        self.totals = Totals()
        self.is_content = False  # whether this node's part is within the tolerance
        self._edges_in_use: list[str] = []
        self._voting, self._counts_own_steps = voting, counts_own_steps
        self._taken, self._rate_sum = 0, 0.0  # since the last vote
        self._last: Vector | None = None  # the model, once the node finishes
        self._way = steps.start_sum() if voting else None

    @property
    def converged(self) -> bool:
        return self.totals.has_converged

    @property
    def model(self) -> Vector:
        return self.steps.result(is_at_end=True) if self._last is None else self._last

    def conclude(self) -> None:
        self._last = np.asarray(self.model)

    def arrays(self) -> dict[str, Vector]:
        return super().arrays() | {"totals": self.totals.array}

    def make_room(self, saved: Mapping[str, Vector]) -> Mapping[str, Vector]:
        """After a change of `lr` or `batch`, the steps may want a mean of the points anew."""
        self.method.make_room(saved)
        return {"mean": saved["x"], **super().make_room(saved)} if "x" in saved else saved

    def take_step(self, round: int, source: Source) -> None:
        super().take_step(self.steps.age if self._counts_own_steps else round, source)
        if self._voting:
            self._taken, self._rate_sum = self._taken + 1, self._rate_sum + self.steps.rate
            if self._taken >= self._voting.period:
                self._vote(self._voting)

    def use_edges(self, edges: list[str]) -> None:
        """The optimum changes with them, so the vote under way does not count."""
        self._edges_in_use = edges
        self.is_content, self._rate_sum = False, -math.inf

    def _vote(self, voting: Voting) -> None:
        """Σy = 0, so the global gradient is the mean of g + y, where the nodes have one model."""
        way, method = self._way, self.method
        assert way is not None
        models = (method.models.get(edge, method.x) for edge in self._edges_in_use)
        apart = max((distance(method.x, model) for model in models), default=0.0)
        room = voting.tolerance - voting.steepness * apart
        self.is_content = room > 0 and norm(way) + apart < room * self._rate_sum
        way[:] = self._taken = 0
        self._rate_sum = 0.0


def ladder_of(coding: Coding, size: int) -> Ladder:
    return ladder_for(_settings_of(coding), size)


def _settings_of(coding: Coding) -> Compression:
    return replace(coding.settings, short_indices=True)
