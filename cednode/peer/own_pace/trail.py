"""Whether a model still gets anywhere, from the way that it takes.

A stretch of the way has 64 legs. Were they in line, the square of its net length would be 64 times
the sum of theirs. For a random walk the two are equal, and noise about one point has 1/64.
"""

from typing import NamedTuple

import numpy as np

from cednode.vectors import Vector, norm

ROUNDING = 1e-12  # of the model's length; a shorter way is none

_LEGS = 64
_SAMPLED = 256  # entries
_STRAIGHT = 8.0  # a random walk, even of one entry, has more in one stretch of 200
_CONFINED = 0.25
_CALMER = 0.25  # the second half's squares over the first's; so its legs are half as long
_FAR = 0.02  # of the model's length
_STILL = 4  # legs of no length in a row end a stretch


class Stretch(NamedTuple):
    converges: bool  # in a line, or in ever shorter legs
    travels: bool  # far, and beyond what its noise explains
    leg: float  # the usual length, in its second half


class Trail:
    def __init__(self, x: Vector) -> None:
        self._entries = slice(None, None, (x.size // _SAMPLED) | 1)
        self._x = x[self._entries]
        self._least = max(ROUNDING, float(np.finfo(x.dtype).eps))
        self.begin()

    def begin(self) -> None:
        self._start = self._last = self._x.copy()
        self._legs: list[float] = []

    @property
    def leg(self) -> float:
        """The length of the one under way."""
        length = norm(self._x - self._last)
        return length if length > self._least * norm(self._x) else 0.0

    def end_leg(self, model: Vector) -> Stretch | None:
        """`model` is what the node gives out. If that is a mean, it must have caught up."""
        self._legs.append(self.leg)
        self._last = self._x.copy()
        if self._legs[-_STILL:] == [0.0] * _STILL:
            self.begin()
            return Stretch(converges=False, travels=False, leg=0.0)
        if len(self._legs) < _LEGS:
            return None
        first, second = np.square(self._legs).reshape(2, -1).sum(axis=1).tolist()
        net, squares = norm(self._x - self._start), first + second
        farthest = max(net, norm(self._x - model[self._entries]))
        self.begin()
        return Stretch(
            converges=net * net > _STRAIGHT * squares or second < _CALMER * first,
            travels=farthest > max(_FAR * norm(self._x), (_CONFINED * squares) ** 0.5),
            leg=(2 * second / _LEGS) ** 0.5,
        )
