"""Losses on a model's scores, and penalties on its weights.

Each has a `curvature`, a bound on its second derivative.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from cednode import kernel
from cednode.vectors import Vector

Targets = NDArray[Any]  # numbers, or positions among the classes


class Loss(ABC):
    name: ClassVar[str]
    curvature: ClassVar[float]

    @abstractmethod
    def values(self, scores: Vector, targets: Targets) -> Vector: ...

    @abstractmethod
    def slopes(self, scores: Vector, targets: Targets) -> Vector: ...

    @abstractmethod
    def predict(self, scores: Vector) -> Targets: ...

    def probabilities(self, scores: Vector) -> Vector:
        """A column for each class."""
        raise NotImplementedError

    def quality(self, scores: Vector, targets: Targets) -> dict[str, float]:
        return {"accuracy": float(np.mean(self.predict(scores) == targets))}


class Squared(Loss):
    """(score − b)²/2"""

    name = "squared"
    curvature = 1.0

    def values(self, scores: Vector, targets: Targets) -> Vector:
        return np.square(scores - targets) / 2

    def slopes(self, scores: Vector, targets: Targets) -> Vector:
        return scores - targets

    def predict(self, scores: Vector) -> Targets:
        return scores

    def quality(self, scores: Vector, targets: Targets) -> dict[str, float]:
        return {"mse": float(np.square(scores - targets).mean())}


class Logistic(Loss):
    """log(1 + exp(−b·score)), where b is −1 for the first class and +1 for the second"""

    name = "logistic"
    curvature = 0.25

    def values(self, scores: Vector, targets: Targets) -> Vector:
        return np.logaddexp(0, np.where(targets, -scores, scores))

    def slopes(self, scores: Vector, targets: Targets) -> Vector:
        slopes: Vector = np.tanh(scores / 2)  # for a sigmoid that cannot overflow
        if kernel.compiled and kernel.compiled.logistic_slopes(slopes, targets):
            return slopes
        return slopes / 2 + (0.5 - targets)

    def predict(self, scores: Vector) -> Targets:
        return (scores > 0).astype(np.intp)

    def probabilities(self, scores: Vector) -> Vector:
        shares: Vector = np.exp(-np.logaddexp(0, np.multiply.outer(scores, (1, -1))))
        return shares


class CrossEntropy(Loss):
    """−log of the right class's share of softmax(scores)"""

    name = "cross-entropy"
    curvature = 0.5

    def values(self, scores: Vector, targets: Targets) -> Vector:
        shifted = scores - scores.max(axis=1, keepdims=True)
        losses: Vector = np.log(np.exp(shifted).sum(axis=1))
        losses -= shifted[np.arange(len(targets)), targets]
        return losses

    def slopes(self, scores: Vector, targets: Targets) -> Vector:
        shares = self.probabilities(scores)
        shares[np.arange(len(targets)), targets] -= 1
        return shares

    def predict(self, scores: Vector) -> Targets:
        return np.asarray(scores.argmax(axis=1))

    def probabilities(self, scores: Vector) -> Vector:
        shares: Vector = np.exp(scores - scores.max(axis=1, keepdims=True))
        shares /= shares.sum(axis=1, keepdims=True)
        return shares


LOSSES: dict[str, Loss] = {loss.name: loss for loss in (Squared(), Logistic(), CrossEntropy())}


class Ridge:
    """‖w‖²/2"""

    curvature = 1.0

    def value(self, weights: Vector) -> float:
        return float(np.vdot(weights, weights)) / 2

    def add_slopes(self, gradient: Vector, weights: Vector, factor: float) -> None:
        gradient += factor * weights

    def slopes(self, weights: Vector) -> Vector:
        return weights


class Saturating:
    """Σ w²/(1 + w²), the paper's nonconvex penalty"""

    curvature = 2.0

    def value(self, weights: Vector) -> float:
        squares = np.square(weights)
        return float((squares / (1 + squares)).sum())

    def add_slopes(self, gradient: Vector, weights: Vector, factor: float) -> None:
        if not (kernel.compiled and kernel.compiled.add_saturating(gradient, weights, factor)):
            gradient += factor * self.slopes(weights)

    def slopes(self, weights: Vector) -> Vector:
        return 2 * weights / (1 + weights**2) ** 2
