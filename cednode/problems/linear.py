"""Linear models: least squares, logistic regression and softmax. They start at zero, in float64."""

from collections.abc import Sequence

import numpy as np

from cednode.problems.design import Design
from cednode.problems.losses import Targets
from cednode.problems.supervised import Supervised
from cednode.vectors import Vector


class Linear(Supervised):
    def initial(self) -> Vector:
        return np.zeros((self.encoding.width, *self._outputs)).ravel()

    def least_squares_hessian(self) -> Vector:
        ridge = self.initial()
        ridge[self.encoding.lead :] = self.spec.regularization
        hessian: Vector = np.diag(ridge)
        hessian += self.design.gram() * (self.weight / len(self.targets))
        return hessian

    def layers(self, x: Vector) -> list[Vector]:
        return [x.reshape(-1, *self._outputs)]

    def _scores(self, design: Design, x: Vector) -> Vector:
        return design.dot(*self.layers(x))

    def _gradient(self, design: Design, targets: Targets, x: Vector) -> Vector:
        weights, lead = x.reshape(-1, *self._outputs) if self._outputs else x, self.encoding.lead
        slopes = self.fit.slopes(design.dot(weights), targets)
        gradient = design.transposed_dot(slopes * (self.weight / len(targets)))
        self.penalty.add_slopes(gradient[lead:], weights[lead:], self.spec.regularization)
        return gradient.ravel()


def exact_optimum(objectives: Sequence[Linear]) -> Vector:
    """The minimizer of a mean of least squares; the shortest, if there are several."""
    origin = objectives[0].initial()
    hessian = sum((objective.least_squares_hessian() for objective in objectives), np.diag(origin))
    slope = sum((objective.gradient(origin, None) for objective in objectives), origin)
    optimum: Vector = np.linalg.lstsq(hessian, -slope)[0]
    return optimum
