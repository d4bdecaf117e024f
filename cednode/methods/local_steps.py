"""Several gradient steps in one round, with the dual acting inside them.

    w = x;  H times:  w −= lr·g(w) + y/H

The method then gets the mean of those gradients, and the sum of their steps. So its recursion is
unchanged, and only the points of the gradients differ. At the optimum y cancels the gradient in
every step, so w stays at x: that keeps the result exact on uneven data.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import chain

import numpy as np

from cednode import kernel
from cednode.methods.base import Method, Terms
from cednode.vectors import Update, Vector, blocks


def sum_of(terms: Terms, where: slice) -> Vector:
    first, *others = (factor * vector[where] for factor, vector in terms)
    return sum(others, first)


class Local(ABC):
    """The steps of a round, where they are taken before its first half."""

    advice = ""  # after a divergence, in place of the method's

    @property
    @abstractmethod
    def point(self) -> Vector:
        """Where the next gradient is wanted."""

    @abstractmethod
    def result(self, is_at_end: bool) -> Vector:
        """The model that a run leaves, at the job's end or at one of the script's choosing."""

    @abstractmethod
    def close(self) -> None:
        """Ends the round's steps, and sets the method's `pace` to the sum of theirs."""

    @abstractmethod
    def propose(self) -> Sequence[Vector]:
        """As `Method.propose`, after `close`."""

    @abstractmethod
    def arrays(self) -> dict[str, Vector]: ...

    def common_result(self, result: Vector) -> Vector | None:
        """What may stand for the nodes' mean of the first entries, if all come to the same bits."""
        return None

    def preview(self, own: Update, difference: Update) -> None:  # noqa: B027 - optional
        """The method will absorb these at the round's end. A step comes next."""

    def follow(self, sent: Update, due: Sequence[Update]) -> None:  # noqa: B027 - optional
        """The method has absorbed this round's own message, and those that were due."""

    def notice_jump(self) -> None:  # noqa: B027 - optional
        """The method has taken over another node's model."""


class LocalSteps(Local):
    def __init__(self, method: Method, count: int, looks_ahead: bool) -> None:
        """With `looks_ahead`, a round's first gradient is taken where the last round's steps ended.

        It then need not wait for that round's message to be chosen and coded.
        """
        self.w = method.x.copy()
        self._method = method
        self._count = count
        self._looks_ahead = looks_ahead
        self._sum = np.zeros_like(method.x)
        self._taken, self._pace_sum = np.zeros((2, 1))

    @property
    def point(self) -> Vector:
        return self.w if self._looks_ahead or self._taken[0] else self._method.x

    def result(self, is_at_end: bool) -> Vector:
        return self._method.x if is_at_end else self.point

    @property
    def is_first(self) -> bool:
        return not self._taken[0]

    def take(self, gradient: Vector) -> None:
        """One step, at the method's `pace`."""
        method, start = self._method, self.w if self._taken[0] else self._method.x
        if self.is_first:
            self._sum[:] = self._pace_sum[0] = 0
        terms, pace, rate = method.correction(1 / self._count), method.pace, method.base_rate
        self._taken += 1
        self._pace_sum += pace
        if kernel.compiled and kernel.compiled.local_step(
            start, self.w, self._sum, gradient, pace, rate, *chain(*terms)
        ):
            return
        for block in blocks(start.size):
            step = np.multiply(gradient[block], pace, dtype=np.float64)
            self._sum[block] += step
            step *= rate
            step += sum_of(terms, block)
            np.subtract(start[block], step, out=self.w[block])

    def rescale(self, factor: float, where: slice) -> None:
        """As `Method.rescale`, between any two steps.

        The round's message will count the new dual for all its steps. So the gradients' sum takes
        what the earlier ones had beyond that, or a node at the optimum would move.
        """
        method, share = self._method, float(self._taken[0]) / self._count
        if not share:
            method.rescale(factor, where)
            return
        terms, (first, last, _) = method.correction(share), where.indices(self.w.size)
        for block in blocks(last - first):
            part = slice(first + block.start, min(last, first + block.stop))
            before = sum_of(terms, part)
            method.rescale(factor, part)
            self._sum[part] += (before - sum_of(terms, part)) / method.base_rate

    def close(self) -> None:
        self._method.pace = pace = float(self._pace_sum[0])
        self._sum /= pace or 1.0
        self._taken[0] = 0

    def propose(self) -> Sequence[Vector]:
        return self._method.checked_propose(lambda x: self._sum)

    def notice_jump(self) -> None:
        self.w[:] = self._method.x

    def arrays(self) -> dict[str, Vector]:
        return {"w": self.w, "sum": self._sum, "taken": self._taken, "pace_sum": self._pace_sum}
