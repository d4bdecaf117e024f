"""Keeps the step that set-up chose stable on rows that are far from set-up's.

A drift of 100 deviations makes one direction 10,000 times as steep. The step along it is so much
shorter, and the other directions go on learning. Since the dual is damped with the gradient, the
optimum stays where it is.

The directions are eigenvectors, so that the damped Hessian is still symmetric. With a factor for
each feature it would not be, and its sum with a neighbor's could have a negative eigenvalue.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cednode.methods import Conditions, Curvature
from cednode.problems.design import Design, estimated_eigenvalue
from cednode.problems.supervised import Supervised
from cednode.rngs import Rngs
from cednode.vectors import Vector

_DIRECTIONS = 8
_POWER_STEPS = 4  # they are enough for what stands out
_ROOM = 1.25  # a step is stable on more than twice the steepness that it was chosen for


@dataclass(frozen=True)
class Damping:
    most: float  # the factor on a step, in all but the steep directions
    directions: Vector  # orthonormal, in the design's columns
    factors: Vector
    layers: Callable[[Vector], list[Vector]]

    def __call__(self, step: Vector) -> Vector:
        damped = self.most * step
        first, *later = self.layers(damped)
        first -= (self.directions * (1 - self.factors)) @ (self.directions.T @ first)
        for layer in later:  # they take in what the first has made of the drift
            layer *= self.factors.min()
        return damped


def damping_for(objective: Supervised, planned: Curvature) -> Damping | None:
    """None if the step is short enough as it is."""
    design, batch, limit = objective.design, objective.batch, _steepness(planned)
    found = objective.curvature_with(estimated_eigenvalue(design, _POWER_STEPS), batch)
    if _steepness(found) <= _ROOM * limit:
        return None
    scale = objective.weight * objective.fit.curvature
    directions, parts = _steepest_directions(design)
    steep = np.maximum(limit, scale * parts.mean(axis=0))
    most = limit / steep.min()
    if batch:  # its noise carries an error in the steepest direction into all the others
        most = min(most, math.sqrt(batch * limit / steep.max()))
    factors = np.minimum(1.0, limit / steep / most)
    if batch:
        lengths = most * scale * (design.squared_row_lengths() - parts @ (1 - factors)) / batch
        peak = float(lengths.max()) * bool(found.peak)
        most *= limit / _steepness(Curvature(limit, limit, float(lengths.mean()), peak))
    return Damping(float(most), directions, factors, objective.layers)


def _steepest_directions(design: Design) -> tuple[Vector, Vector]:
    """Eigenvectors of AᵀA, and the square of each row's part along them."""
    width = design.shape[1]
    basis: Vector = Rngs(0, "directions").at(0).standard_normal((width, min(width, _DIRECTIONS)))
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(design.transposed_dot(design.dot(basis)))[0]
    parts = design.dot(basis)
    rotation = np.linalg.svd(parts, full_matrices=False)[2].T
    return basis @ rotation, np.square(parts @ rotation)


def _steepness(curvature: Curvature) -> float:
    """As the rule for the step sees it."""
    known = Conditions(1.0, 1.0, 1.0, curvature, fitted=True)
    return max(known.steepest, 1 / known.longest_step)
