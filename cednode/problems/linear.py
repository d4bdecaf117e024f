"""The paper's two objectives: a loss on the scores Ax, plus a penalty that spares the intercept."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from cednode.errors import BadInput, listing
from cednode.methods import Curvature
from cednode.problems.design import Design, largest_eigenvalue
from cednode.problems.encoding import Encoding
from cednode.problems.spec import ProblemSpec
from cednode.problems.table import Table
from cednode.vectors import Vector

_WATCHED_ROWS = 4096


class LinearObjective(ABC):
    # Bounds on the second derivatives of the loss on one score, and of the penalty on one weight.
    _loss_curvature: ClassVar[float]
    _penalty_curvature: ClassVar[float]

    def __init__(self, spec: ProblemSpec, encoding: Encoding, table: Table) -> None:
        self.encoding = encoding
        self.design = encoding.design(table)
        self.targets = self._targets(table)
        self._regularization = spec.regularization
        self._penalized = slice(int(spec.intercept), None)
        self._batch = spec.batch if spec.batch and spec.batch < len(table) else None
        self._watched = self.design, self.targets
        if len(table) > _WATCHED_ROWS:
            rows = np.arange(_WATCHED_ROWS) * len(table) // _WATCHED_ROWS
            self._watched = self.design.take(rows), self.targets[rows]

    def initial(self) -> Vector:
        return np.zeros(self.encoding.width)

    def gradient(self, x: Vector, rng: np.random.Generator | None) -> Vector:
        """On a batch drawn with `rng`, or on all rows without one."""
        design, targets = self.design, self.targets
        if rng is not None and self._batch:
            rows = (rng.bit_generator.random_raw(self._batch) % len(targets)).astype(np.intp)
            design, targets = design.take(rows), targets[rows]
        gradient = design.transposed_dot(self._slopes(design.dot(x), targets) / len(targets))
        gradient[self._penalized] += self._regularization * self._penalty_slopes(x[self._penalized])
        return gradient

    def loss(self, x: Vector) -> float:
        return self._loss_on(self.design, self.targets, x)

    def quick_loss(self, x: Vector) -> float:
        """The loss on a fixed part of a large data set, cheap enough to watch during a run."""
        return self._loss_on(*self._watched, x)

    def _loss_on(self, design: Design, targets: Vector, x: Vector) -> float:
        fit = self._losses(design.dot(x), targets).mean()
        return float(fit + self._regularization * self._penalty(x[self._penalized]))

    def curvature(self) -> Curvature:
        rows, width = self.design.shape
        trace = self._loss_curvature * self.design.sum_of_squares() / rows
        penalty = self._penalty_curvature * self._regularization
        return Curvature(
            largest=self._loss_curvature * largest_eigenvalue(self.design) / rows + penalty,
            mean=trace / width + penalty,
            sampling=trace / self._batch if self._batch else 0.0,
        )

    def export(self, x: Vector) -> dict[str, Vector]:
        """What a model file holds beside x."""
        coef, intercept = self.encoding.in_file_units(x)
        classes = {"classes": np.array(self.encoding.classes)} if self.encoding.classes else {}
        return {"coef": coef, "intercept": intercept, **classes}

    @abstractmethod
    def scores(self, x: Vector) -> dict[str, float]:
        """How well x predicts these rows."""

    @abstractmethod
    def _targets(self, table: Table) -> Vector: ...

    @abstractmethod
    def _losses(self, scores: Vector, targets: Vector) -> Vector: ...

    @abstractmethod
    def _slopes(self, scores: Vector, targets: Vector) -> Vector: ...

    @abstractmethod
    def _penalty(self, weights: Vector) -> float: ...

    @abstractmethod
    def _penalty_slopes(self, weights: Vector) -> Vector: ...


class LeastSquares(LinearObjective):
    """f(x) = ‖Ax − b‖²/(2M) + (λ/2)·‖x‖²"""

    _loss_curvature = 1.0
    _penalty_curvature = 1.0

    def scores(self, x: Vector) -> dict[str, float]:
        return {"mse": float(np.square(self.design.dot(x) - self.targets).mean())}

    def hessian(self) -> Vector:
        ridge = self.initial()
        ridge[self._penalized] = self._regularization
        return self.design.gram() / len(self.targets) + np.diag(ridge)

    def _targets(self, table: Table) -> Vector:
        return table.labels

    def _losses(self, scores: Vector, targets: Vector) -> Vector:
        return np.square(scores - targets) / 2

    def _slopes(self, scores: Vector, targets: Vector) -> Vector:
        return scores - targets

    def _penalty(self, weights: Vector) -> float:
        return float(weights @ weights) / 2

    def _penalty_slopes(self, weights: Vector) -> Vector:
        return weights


def exact_optimum(objectives: Sequence[LeastSquares]) -> Vector:
    """The minimizer of the mean of the objectives; the shortest, if there are several."""
    origin: Vector = objectives[0].initial()
    hessian = sum((objective.hessian() for objective in objectives), np.diag(origin))
    slope = sum((objective.gradient(origin, None) for objective in objectives), origin)
    optimum: Vector = np.linalg.lstsq(hessian, -slope)[0]
    return optimum


class Logistic(LinearObjective):
    """f(x) = mean of log(1 + exp(−b·aᵀx)) + λ·Σ x²/(1 + x²), where b is +1 for the larger label"""

    _loss_curvature = 0.25
    _penalty_curvature = 2.0

    def scores(self, x: Vector) -> dict[str, float]:
        return {"accuracy": float(np.mean((self.design.dot(x) > 0) == (self.targets > 0)))}

    def _targets(self, table: Table) -> Vector:
        if len(classes := self.encoding.classes) != 2:
            raise BadInput(
                f"problem.kind: logistic needs two classes, but the labels in {table.source} and "
                f"at the other nodes are {listing((f'{c:g}' for c in classes), most=5)}"
            )
        return 2 * self.encoding.class_numbers(table) - 1

    def _losses(self, scores: Vector, targets: Vector) -> Vector:
        return np.logaddexp(0, -targets * scores)

    def _slopes(self, scores: Vector, targets: Vector) -> Vector:
        # Equal to −b/(1 + exp(b·score)), but it cannot overflow.
        return (np.tanh(scores / 2) - targets) / 2

    def _penalty(self, weights: Vector) -> float:
        squares = np.square(weights)
        return float((squares / (1 + squares)).sum())

    def _penalty_slopes(self, weights: Vector) -> Vector:
        return 2 * weights / (1 + weights**2) ** 2


OBJECTIVES: dict[str, type[LinearObjective]] = {"least-squares": LeastSquares, "logistic": Logistic}
