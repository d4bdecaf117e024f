"""The rows of each step's batch. Many are drawn at once, which costs little more than one."""

import numpy as np

from cednode.rngs import Rngs
from cednode.vectors import Indices

_DRAWN_AHEAD = 4096  # rows


class Batches:
    def __init__(self, rngs: Rngs, size: int, rows: int) -> None:
        self._rngs, self._size, self._rows = rngs, size, rows
        self._steps = max(1, _DRAWN_AHEAD // size)
        self._block, self._drawn = -1, np.empty((0, size), np.intp)

    def at(self, step: int) -> Indices:
        block, within = divmod(step, self._steps)
        if block != self._block:
            words = self._rngs.words(block * self._steps, self._steps, self._size)
            self._block, self._drawn = block, (words % self._rows).astype(np.intp)
        batch: Indices = self._drawn[within]
        return batch
