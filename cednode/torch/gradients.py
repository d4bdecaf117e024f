"""A script's gradients, and what its optimizer gets to see in their place for one step."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch

from cednode.errors import BadInput
from cednode.torch.optimizers import Optimizers, parameters_of
from cednode.vectors import Vector, norm

# Takes a tensor's place, a scale, where to write, and the gradient to add, if any
Correct = Callable[[int, float, Vector, Vector | None], None]


class Gradients:
    """A call into PyTorch costs as much as a pass over 10,000 entries, so most go to NumPy."""

    def __init__(self, optimizers: Optimizers, dtype: torch.dtype) -> None:
        self._trained, self._places, self._dtype = optimizers.trained, optimizers.places, dtype
        self._arrays: dict[int, Vector] = {}  # by place, of the plain gradients of this step
        self._corrected: dict[int, tuple[torch.Tensor, Vector]] = {}
        self._own: list[tuple[torch.Tensor, torch.Tensor | None]] = []

    @np.errstate(over="ignore", invalid="ignore")
    def read(self, optimizer: torch.optim.Optimizer) -> float:
        """Returns their length, or NaN if an entry is not finite."""
        self._arrays, squares, others = {}, 0.0, []
        for p in parameters_of(optimizer):
            if (gradient := p.grad) is None:
                continue
            if (place := self._places.get(id(p))) is None:
                raise BadInput(
                    "a parameter that was frozen at `attach`, or not in the optimizer, now has a "
                    "gradient; attach while all that will ever be trained is in it and not frozen"
                )
            if gradient.is_sparse or gradient.requires_grad or not self._is_plain(gradient):
                others.append(_sum_of_squares(gradient))
            else:
                array = self._arrays[place] = gradient.numpy().ravel()
                squares += (length := norm(array)) * length
        if (length := math.sqrt(sum(map(float, others), squares))) < math.inf:
            return length
        entries = (_entries(p.grad) for p in parameters_of(optimizer) if p.grad is not None)
        return length if all(each.isfinite().all() for each in entries) else math.nan

    def hide(self, optimizer: torch.optim.Optimizer) -> None:
        """An optimizer leaves alone what has no gradient, and so its state too."""
        for p in parameters_of(optimizer):
            self._own.append((p, p.grad))
            p.grad = None

    def correct(
        self, optimizer: torch.optim.Optimizer, scales: Sequence[tuple[int, float]], by: Correct
    ) -> None:
        """Call after `read`. The script's own gradients stay as they are."""
        loss_scale = getattr(optimizer, "grad_scale", None)  # a fused one is about to divide by it
        for place, scale in scales:
            p, own = self._trained[place], self._arrays.get(place)
            added, array = self._corrected.get(place) or self._make_room(place)
            is_in_place = self._is_plain(p)
            if own is not None and is_in_place and loss_scale is None:
                by(place, scale, array, own)
            else:
                by(place, scale, array, None)
                if p.grad is None and not array.any():
                    continue  # it is unused at every node
                added = added if is_in_place else torch.empty_like(p).copy_(added)
                if loss_scale is not None:
                    added *= loss_scale
                if p.grad is not None:
                    added += p.grad.detach()
            self._own.append((p, p.grad))
            p.grad = added

    def show(self) -> None:
        self._arrays = {}
        while self._own:
            p, own = self._own.pop()
            p.grad = own

    def _is_plain(self, tensor: torch.Tensor) -> bool:
        return tensor.is_cpu and tensor.dtype is self._dtype and tensor.is_contiguous()

    def _make_room(self, place: int) -> tuple[torch.Tensor, Vector]:
        tensor = torch.empty(self._trained[place].shape, dtype=self._dtype, device="cpu")
        self._corrected[place] = tensor, tensor.numpy().ravel()
        return self._corrected[place]


def _entries(gradient: torch.Tensor) -> torch.Tensor:
    return (gradient._values() if gradient.is_sparse else gradient).detach().reshape(-1)


def _sum_of_squares(gradient: torch.Tensor) -> torch.Tensor:
    if (flat := _entries(gradient)).element_size() < 4:
        return torch.linalg.vector_norm(flat, dtype=torch.float32).square()
    return flat.dot(flat)
