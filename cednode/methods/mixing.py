"""How a node's message differs from its neighbors'."""

import math
from collections.abc import Sequence

import numpy as np

from cednode.vectors import Update, blocks

# Up to this size, one dense vector is cheaper to apply than a list of entries.
_SMALL_MODEL = 1024


class Mixer:
    """Computes s = q − mix(q) = Σ_j w_ij (q_i − q_j), always in the order of the weights."""

    def __init__(self, weights: Sequence[float], size: int) -> None:
        self._factors = np.array([math.fsum(weights), *(-weight for weight in weights)])
        self._size = size

    def difference(self, updates: Sequence[Update]) -> Update:
        """Takes this node's update, then one from each neighbor, all from the same compressor."""
        indices = [update.indices for update in updates if update.indices is not None]
        if not indices:
            return self._dense_difference(updates)
        values = np.array([update.values for update in updates])
        values *= self._factors[:, None]
        s = Update(np.concatenate(indices), values.ravel())
        return Update(None, s.dense(self._size)) if self._size <= _SMALL_MODEL else s

    def _dense_difference(self, updates: Sequence[Update]) -> Update:
        s = np.zeros(self._size)
        for block in blocks(self._size):
            part = s[block]
            for factor, update in zip(self._factors, updates, strict=True):
                part += factor * update.values[block]
        return Update(None, s)
