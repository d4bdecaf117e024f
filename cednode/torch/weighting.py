"""A site's `weight`: its optimizer sees its gradients times that, over the sites' mean."""

import math
from numbers import Real

import torch
from torch.optim import LBFGS, Optimizer

from cednode.errors import BadInput
from cednode.graph import Graph
from cednode.problems.manifest import Manifest
from cednode.torch.optimizers import parameters_of


def checked_weight(weight: object) -> float | None:
    if weight is None:
        return None
    if not isinstance(weight, Real) or not 0 < float(weight) < math.inf:
        raise BadInput(f"weight must be a positive number, such as a count of rows, not {weight!r}")
    return float(weight)


class Weighting:
    def __init__(self, weight: float | None, agreed: Manifest | None, graph: Graph) -> None:
        """The mean is of the nodes that set up the run, and stays when others come or go."""
        given = agreed.weights_given if agreed else 0
        if given != (len(graph.parents) if weight else 0):
            raise BadInput(
                f"this script gives {'a' if weight else 'no'} weight, and {given} of the "
                f"{len(graph.parents)} nodes gave one at set-up; all must, or none"
            )
        self._factor = weight * given / agreed.weight_sum if weight and agreed else 1.0
        self._scaled: set[torch.Tensor] = set()

    @torch.no_grad()
    def scale(self, optimizer: Optimizer) -> None:
        if self._factor == 1:
            return
        if isinstance(optimizer, LBFGS):
            raise BadInput("L-BFGS takes no weight, since it also reads the loss; scale that")
        self._scaled = {p.grad for p in parameters_of(optimizer) if p.grad is not None}
        for gradient in self._scaled:
            gradient.mul_(self._factor)

    @torch.no_grad()
    def restore(self) -> None:
        """In place of a copy, which would cost memory."""
        while self._scaled:
            self._scaled.pop().div_(self._factor)
