"""Keeps the step that set-up chose stable on rows that are far from set-up's.

A feature that has drifted by 100 deviations is 10,000 times as steep. Its own weights get a step
that is so much shorter, and the others go on learning. What steepness is left then shortens all.
Since the dual is damped with the gradient, the optimum stays where it is.
"""

import numpy as np

from cednode.methods import Conditions, Curvature
from cednode.problems.design import estimated_eigenvalue
from cednode.problems.supervised import Supervised
from cednode.vectors import Vector

_POWER_STEPS = 6  # a step is stable on more than twice the steepness that it was chosen for


def damping(objective: Supervised, planned: Curvature) -> Vector | None:
    """A factor of at most 1 on each parameter's step. None if all are 1."""
    design, limit = objective.design, _steepness(planned)
    scale = objective.weight * objective.fit.curvature / design.shape[0]
    factors = limit / np.maximum(limit, scale * design.squared_column_lengths())
    if factors.min() < 1:
        design = design.scaled(np.sqrt(factors))
    left = objective.on_encoded(design, objective.targets).curvature_with(
        estimated_eigenvalue(design, _POWER_STEPS), objective.batch
    )
    factors *= limit / max(limit, _steepness(left))
    return objective.by_parameter(factors) if factors.min() < 1 else None


def _steepness(curvature: Curvature) -> float:
    """As the rule for the step sees it."""
    known = Conditions(1.0, 1.0, 1.0, curvature, fitted=True)
    return max(known.steepest, 1 / known.longest_step)
