"""Many runs of one method at the speed of a few NumPy calls a round.

All nodes of all runs are one long vector for a method from `stack`, with only the compressor and
the mixing knowing where a node ends. The classes and the batches are the daemon's own. Sums are in
another order, so the last bits differ.
"""

from collections import deque
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from cednode.compress import Compressor
from cednode.lab.stacking import Meter
from cednode.methods import Cadence, Method, Schedule
from cednode.methods.schedule import boost_code, is_probed
from cednode.methods.steps import gradient_steps
from cednode.peer.learning.step_size import Scheduled
from cednode.rngs import Rngs
from cednode.vectors import Update, Vector

Gradients = Callable[[int, Vector], Vector]  # step, and models by run and node → their gradients


class Boosts:
    """What `Boosted` nodes agree on. The runs share one step, so it scales their gradients."""

    def __init__(
        self, schedule: Schedule, loss_left: Callable[[Vector], float], period: int, runs: int
    ) -> None:
        self.factors = np.ones(runs)
        self._next = [1.0] * runs
        self._schedule, self._loss_left, self._period = schedule, loss_left, period

    def begin_round(self, round: int, method: Method, x: Vector) -> None:
        if round % self._period:
            return
        for run, (models, boost) in enumerate(zip(x, self._next, strict=True)):
            entries = slice(run * models.size, (run + 1) * models.size)
            method.rescale(boost / self.factors[run], entries)
            self.factors[run] = boost
            if is_probed(round, self._period):
                self._next[run] = self._schedule.boost_for(boost_code(self._loss_left(models)))


class Ensemble:
    def __init__(
        self,
        method: Method,
        schedule: Schedule,
        compressor: Compressor,
        mixing: Vector,
        gradients: Gradients,
        seeds: Sequence[int],
        cadence: Cadence,
        boosts: Boosts | None = None,
    ) -> None:
        self._boosts = boosts
        self.round = 0
        self._method = method
        self._step_size = Scheduled(schedule)
        self.meter = Meter(compressor)
        self._laplacian = np.eye(len(mixing)) - mixing
        self._gradients = gradients
        self._shape = (len(seeds), len(mixing), compressor.size)
        self._rng = Rngs(seeds[0], "ensemble").at(0)
        self._cadence, self._steps = cadence, gradient_steps(method, cadence)
        self._under_way: deque[list[Update]] = deque()
        self._nothing = [Update(None, np.zeros(method.x.size))]

    @property
    def x(self) -> Vector:
        return self._method.x.reshape(self._shape)

    def advance(self, until: int) -> None:
        method, shape = self._method, self._shape

        while self.round < until:
            self._step_size.apply(self.round, self._steps)
            if self._boosts:
                self._boosts.begin_round(self.round, method, self.x)
            sent = [
                self.meter.apply(vector.reshape(shape), self._rng) for vector in self._propose()
            ]
            self._under_way.append([Update(None, (self._laplacian @ q).ravel()) for q in sent])
            due = self._nothing if self._cadence.due(self.round) < 0 else self._under_way.popleft()
            method.checked_absorb([Update(None, q.ravel()) for q in sent], due)
            self.round += 1

    def _propose(self) -> Sequence[Vector]:
        steps = self._steps
        for step in self._cadence.steps_of(self.round):
            steps.take(steps.evaluate(partial(self._gradient, step)))
        steps.close()
        return steps.propose()

    def _gradient(self, step: int, x: Vector) -> Vector:
        gradients = self._gradients(step, x.reshape(self._shape))
        if self._boosts:
            gradients *= self._boosts.factors[:, None, None]
        return gradients.ravel()
