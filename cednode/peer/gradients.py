"""Watches a node's gradients: for one that is not finite, and for the start of a blow-up."""

import math

import msgspec
import numpy as np

from cednode.errors import BadGradient
from cednode.vectors import Vector

# A norm that grows in step with the round, as a young network's may, is e times its own mean.
_CALM_RATIO = 3.0
_RECENT_ROUNDS = 4


def checked_norm(gradient: Vector) -> float:
    """Raises BadGradient unless all entries are finite. The norm may still overflow."""
    numbers = gradient if gradient.dtype.char in "fd" else gradient.astype(np.float64)
    squares = float(numbers.dot(numbers))
    if not squares < math.inf and not np.isfinite(numbers).all():
        raise BadGradient("its gradient is not finite")
    return math.sqrt(squares)


class Trend(msgspec.Struct):
    """Means of the logarithm of the gradient's norm, so that one spike does not hide the next."""

    count: int = 0
    overall: float = 0.0
    recent: float = 0.0
    last: float = 0.0

    @property
    def is_calm(self) -> bool:
        return self.recent - self.overall <= math.log(_CALM_RATIO)

    @property
    def is_model_good(self) -> bool:
        """Stricter, since one step can spoil a model. A noisy batch then costs one checkpoint."""
        return self.is_calm and self.last - self.overall <= math.log(_CALM_RATIO)

    def observe(self, norm: float) -> None:
        if norm:
            level = self.last = math.log(min(norm, 1e300))
            self.count += 1
            self.overall += (level - self.overall) / self.count
            self.recent += (level - self.recent) / min(self.count, _RECENT_ROUNDS)
