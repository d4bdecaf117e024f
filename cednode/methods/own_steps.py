"""Steps at own pace. Transfers change x at any time, so a step starts from a copy of it, w."""

import sys
from collections.abc import Mapping, Sequence
from typing import Protocol, TypeVar

import numpy as np

from cednode.methods.attached.edits import EditTracker
from cednode.methods.attached.moves import Move, ScriptSteps
from cednode.methods.attached.pieces import Pieces, fill_from, have_bits_of
from cednode.methods.attached.transforms import TRANSFORMS, Chain, Shape, in_effect
from cednode.methods.base import Terms
from cednode.methods.steps import Steps, combine
from cednode.methods.transfers import Transfers
from cednode.records import Record
from cednode.vectors import Vector, norm

T = TypeVar("T")

_TRACKED = 100  # steps, by which a mean lags where the rows change
_TRANSFORMED = 8  # steps of an attached optimizer that make a move, for its transforms


class _Counts(Record):
    steps: int
    highest_rate: float  # of an attached optimizer


class OwnSteps(Steps[T]):
    method: Transfers

    def __init__(self, method: Transfers, w: Vector) -> None:
        super().__init__(method)
        self.w = w
        self.counts = _Counts()
        self.rate = 0.0  # the factor on y in the last step
        self.is_frozen = False  # if so, a step changes nothing
        self.frozen_steps = 0
        self.steps_a_turn = 0.0  # on the node's best edge
        self.greatest_age = sys.maxsize
        self._sums: list[Vector] = []

    @property
    def point(self) -> Vector:
        return self.w

    @property
    def age(self) -> int:
        """The steps by which a chosen rate has decayed, and a mean has grown long."""
        return min(self.counts.steps, self.greatest_age)

    def result(self, is_at_end: bool) -> Vector:
        return self.method.x

    def arrays(self) -> dict[str, Vector]:
        return {"w": self.w, "counts": self.counts.array}

    def start_sum(self) -> Vector:
        """A vector to which each step is added, and no transfer."""
        self._sums.append(np.zeros_like(self.w))
        return self._sums[-1]

    def _count(self) -> None:
        if self.is_frozen:
            self.frozen_steps += 1
        else:
            self.counts.steps += 1

    def _add(self, where: slice, terms: Terms) -> None:
        """Adds to x, and starts the next step from there."""
        x = self.method.x[where]
        with self.method.guard:
            if not self.is_frozen:
                for total in (x, *(each[where] for each in self._sums)):
                    combine(total, [(1.0, total), *terms])
            self.w[where] = x


class OwnGradients(OwnSteps[Vector]):
    def __init__(self, method: Transfers) -> None:
        super().__init__(method, method.x.copy())
        self._mean = method.x.copy() if method.parameters["recency"] else None

    def rescale(self, factor: float, where: slice) -> None:
        """y is a gradient, whatever the step."""

    def take(self, step: Vector) -> None:
        method = self.method
        self.rate = method.alpha / (
            1 + method.alpha * method.parameters["drag"] * self.steps_a_turn
        )
        self._count()
        self._descend(np.asarray(step, self.w.dtype))
        if self._mean is not None and not self.is_frozen:
            share = self._share_in_mean()
            combine(self._mean, ((1 - share, self._mean), (share, self.w)))

    def _descend(self, gradient: Vector) -> None:
        self._add(slice(None), ((-self.rate, gradient), (-self.rate, self.method.y)))

    def _share_in_mean(self) -> float:
        recency = self.method.parameters["recency"]
        return recency / (recency + self.age - 1)

    def result(self, is_at_end: bool) -> Vector:
        return self.method.x if self._mean is None else self._mean

    def arrays(self) -> dict[str, Vector]:
        return super().arrays() | ({} if self._mean is None else {"mean": self._mean})

    @property
    def model_arrays(self) -> list[str]:
        return ["x" if self._mean is None else "mean"]


class Damping(Protocol):
    @property
    def most(self) -> float:
        """The largest factor in any direction."""

    def __call__(self, step: Vector) -> Vector: ...


class TrackingGradients(OwnGradients):
    """For rows that change: the mean forgets, and some directions may need a shorter step."""

    damping: Damping | None = None  # set it with each gradient

    def _descend(self, gradient: Vector) -> None:
        if (damping := self.damping) is None:
            super()._descend(gradient)
            return
        self._add(slice(None), ((-self.rate, damping(gradient + self.method.y)),))
        self.rate *= damping.most

    def _share_in_mean(self) -> float:
        return max(super()._share_in_mean(), 1 / _TRACKED)


class OwnMoves(OwnSteps[Move], ScriptSteps):
    """y is a step at the highest learning rate so far. A script's edit counts as part of a move."""

    advice = "lower the optimizer's learning rate"

    def __init__(
        self,
        method: Transfers,
        tracker: EditTracker,
        timed_steps: int,
        transforms: Mapping[str, float],
        shapes: Sequence[Shape],
    ) -> None:
        super().__init__(method, tracker.w)
        self._chain = Chain(method, method.x, shapes)
        for key, value in in_effect(transforms).items():
            self._chain.add(TRANSFORMS[key](value, self._chain))
        self._moved = self.start_sum() if self._chain else None
        if tracker.w.tobytes() != method.x.tobytes():
            method.x[:], self.counts.steps = tracker.w, timed_steps

    def notice_edits(self, pieces: Pieces) -> float:
        if have_bits_of(pieces, self.w):
            return 0.0
        squares = 0.0
        for where, weights in pieces:
            edit = weights - self.w[where]
            self.w[where] = weights
            squares += norm(edit) ** 2
            with self.method.guard:
                self.method.x[where] += edit * (not self.is_frozen)
        return float(squares**0.5 / (norm(self.w) or 1.0))

    def go_on(self, pieces: Pieces) -> bool:
        return False  # each step has left them at the latest model

    def correct(self, pieces: Pieces, shares: Sequence[float]) -> None:
        for (where, weights), share in zip(pieces, shares, strict=True):
            terms = [(1.0, weights), (-1.0, self.w[where])]
            self._add(where, [*terms, (-share, self.method.y[where])] if share else terms)
        fill_from(pieces, self.w)

    def take(self, step: Move) -> None:
        counts = self.counts
        self._count()
        counts.highest_rate = max(counts.highest_rate, step.rate)
        self.rate = step.rate / (counts.highest_rate or 1.0)
        self.correct(step.pieces, step.shares)
        if self._moved is not None and not counts.steps % _TRANSFORMED:
            self._transform(self._moved)
            fill_from(step.pieces, self.w)

    def _transform(self, moved: Vector) -> None:
        start, end = np.zeros_like(moved), moved
        for transform in self._chain:
            end = transform.reshape(start, end)
        self._add(slice(None), ((1.0, self._chain.gain * end - moved),))
        moved[:] = 0

    def correct_gradients(self, gradients: Pieces, scales: Sequence[float], out: Vector) -> None:
        for (where, own), scale in zip(gradients, scales, strict=True):
            with self.method.guard:
                combine(out[where], ((1.0, own), (scale, self.method.y[where])))
