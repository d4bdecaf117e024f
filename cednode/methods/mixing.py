"""How a node's message differs from its neighbors'."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from cednode.vectors import Update, Vector, is_on_host

# Up to this size, one dense vector is cheaper to apply than a list of entries.
_SMALL_MODEL = 1024


class Mixer:
    """Computes s = q − mix(q) = Σ_j w_ij (q_i − q_j), always in the order of the weights."""

    def __init__(self, weights: Sequence[float], size: int) -> None:
        self._factors = [math.fsum(weights), *(-weight for weight in weights)]
        self._size = size

    def difference(self, updates: Sequence[Update]) -> Update:
        """Takes this node's update, then one from each neighbor."""
        if self._size > _SMALL_MODEL:
            indices = [update.indices for update in updates if update.indices is not None]
            if len(indices) == len(updates):
                values = [f * each.values for f, each in zip(self._factors, updates, strict=True)]
                return Update(np.concatenate(indices), np.concatenate(values))
        like = updates[0].values
        s = np.zeros(self._size) if is_on_host(like) else np.zeros(self._size, like=like)
        for place, update in enumerate(updates):
            update.add_to(s, self._factors[place])
        return Update(None, s)


class _Sum(NamedTuple):
    factors: Sequence[float]
    updates: Sequence[Update]

    def add_to(self, target: Vector, factor: float) -> None:
        for own, update in zip(self.factors, self.updates, strict=True):
            update.add_to(target, own * factor)


class LazyMixer(Mixer):
    """Copies nothing, so its s offers only `add_to`."""

    def difference(self, updates: Sequence[Update]) -> Update:
        return cast(Update, _Sum(self._factors, updates))
