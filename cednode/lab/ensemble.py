"""Many runs of one method at the speed of a few NumPy calls a round.

A method treats each entry of its vectors alike. So all nodes of all runs can be one long vector
for the daemon's own method class, with only the compressor and the mixing knowing where a node
ends. The batches are the daemon's too. Sums are in another order, so the last bits differ.
"""

from collections.abc import Callable, Sequence

import numpy as np

from cednode.compress import Compressor
from cednode.dice import Dice
from cednode.methods import Method, Schedule
from cednode.peer.step_size import Scheduled
from cednode.vectors import Update, Vector

Gradients = Callable[[int, Vector], Vector]  # round, and models by run and node → their gradients


class Ensemble:
    def __init__(
        self,
        method: Method,
        schedule: Schedule,
        compressor: Compressor,
        mixing: Vector,
        gradients: Gradients,
        seeds: Sequence[int],
    ) -> None:
        self.round = 0
        self._method = method
        self._step_size = Scheduled(schedule)
        self._compressor = compressor
        self._laplacian = np.eye(len(mixing)) - mixing
        self._gradients = gradients
        self._shape = (len(seeds), len(mixing), compressor.size)
        self._rng = Dice(seeds[0], "ensemble").at(0)

    @property
    def x(self) -> Vector:
        return self._method.x.reshape(self._shape)

    def advance(self, until: int) -> None:
        method, shape = self._method, self._shape

        def gradient(x: Vector) -> Vector:
            return self._gradients(self.round, x.reshape(shape)).ravel()

        while self.round < until:
            self._step_size.apply(self.round, method)
            sent = [
                self._compressor.apply(vector.reshape(shape), self._rng)
                for vector in method.propose(gradient)
            ]
            method.absorb(
                [Update(None, q.ravel()) for q in sent],
                [Update(None, (self._laplacian @ q).ravel()) for q in sent],
            )
            self.round += 1
