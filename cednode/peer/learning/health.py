"""Watches a node for a gradient that is not finite, and for the start of a blow-up."""

import math

import msgspec
import numpy as np

from cednode.errors import BadGradient
from cednode.methods.attached.moves import Move
from cednode.vectors import Vector, norm

# A norm that grows in step with the round, as a young network's may, is e times its own mean.
_GRADIENT_RATIO = 3.0
# A model that starts at zero grows with the square of the round during a warm-up.
_MODEL_RATIO = 10.0
_RECENT_ROUNDS = 4
_SAMPLED = 256
_LN_2 = math.log(2)  # log2 is much the cheaper call


def checked_norm(gradient: Vector) -> float:
    """Raises BadGradient unless all entries are finite. The norm may still overflow."""
    if not (length := norm(gradient)) < math.inf and not np.isfinite(gradient).all():
        raise BadGradient("its gradient is not finite")
    return length


class Trend(msgspec.Struct):
    """Means of the logarithm of a norm, so that one spike does not hide the next."""

    count: int = 0
    overall: float = 0.0
    recent: float = 0.0
    last: float = 0.0

    def observe(self, length: float) -> None:
        if length:
            level = self.last = _LN_2 * math.log2(1e300 if length > 1e300 else length)
            count = self.count = self.count + 1
            recent = count if count < _RECENT_ROUNDS else _RECENT_ROUNDS
            self.overall += (level - self.overall) / count
            self.recent += (level - self.recent) / recent


class Health(msgspec.Struct):
    """The model is watched too, since a gradient that is clipped or bounded always looks calm."""

    gradient: Trend = msgspec.field(default_factory=Trend)
    model: Trend = msgspec.field(default_factory=Trend)

    @property
    def is_calm(self) -> bool:
        gradient, model = self.gradient, self.model
        is_steady = model.last - model.overall <= math.log(_MODEL_RATIO)
        return is_steady and gradient.recent - gradient.overall <= math.log(_GRADIENT_RATIO)

    @property
    def is_model_good(self) -> bool:
        """Stricter, since one step can spoil a model. A noisy batch then costs one checkpoint."""
        rise = self.gradient.last - self.gradient.overall
        return self.is_calm and rise <= math.log(_GRADIENT_RATIO)

    def forget(self, share: float) -> None:
        """That share of the rows has changed, and with it what is usual."""
        for trend in (self.gradient, self.model):
            trend.count = int(trend.count * (1 - share))

    def observe(self, x: Vector, step: Vector | Move) -> None:
        """Raises BadGradient unless a gradient at x is finite."""
        if isinstance(step, Move):  # a few entries show a blow-up too, and spare a pass over all
            self.model.observe(norm(x[:: (x.size // _SAMPLED) | 1]))
            self.gradient.observe(step.gradient_norm)
        else:
            self.model.observe(norm(x))
            self.gradient.observe(checked_norm(step))
