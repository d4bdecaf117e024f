"""A script's gradients, and what its optimizer gets to see in their place for one step."""

import math
from collections.abc import Callable, Sequence

import torch

from cednode.errors import BadInput
from cednode.methods.pieces import Piece, Pieces, length_of
from cednode.torch.optimizers import Optimizers, parameters_of
from cednode.torch.weights import places_of, views
from cednode.vectors import Vector

# As `Moves.correct_gradients`
Correct = Callable[[Pieces, Sequence[float], Vector], None]


class Gradients:
    """A call into PyTorch costs as much as a pass over 10,000 entries, so most go to NumPy."""

    def __init__(self, optimizers: Optimizers, dtype: torch.dtype) -> None:
        self._trained, self._places, self._dtype = optimizers.trained, optimizers.places, dtype
        self._slices = places_of(self._trained)
        self._plain: dict[int, Piece] = {}  # by place, in this step
        # Its pages take no memory until a gradient is corrected.
        self._flat = torch.empty(self._slices[-1].stop, dtype=dtype, device="cpu").numpy()
        self._corrected = views(self._flat, self._trained)
        self._own: list[tuple[torch.Tensor, torch.Tensor | None]] = []

    def read(self, optimizer: torch.optim.Optimizer) -> float:
        """Returns their length, or NaN if an entry is not finite."""
        self._plain, others = {}, []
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
                self._plain[place] = Piece(self._slices[place], gradient.numpy().ravel())
        plain = length_of([*self._plain.values()])
        if (length := math.sqrt(sum(map(float, others), plain * plain))) < math.inf:
            return length
        entries = (_entries(p.grad) for p in parameters_of(optimizer) if p.grad is not None)
        return length if all(each.isfinite().all() for each in entries) else math.nan

    def hide(self, optimizer: torch.optim.Optimizer) -> None:
        """An optimizer leaves alone what has no gradient, and so its state too."""
        for p in parameters_of(optimizer):
            self._put(p, None)

    def correct(
        self, optimizer: torch.optim.Optimizer, scales: Sequence[tuple[int, float]], by: Correct
    ) -> None:
        """Call after `read`. The script's own gradients stay as they are."""
        loss_scale = getattr(optimizer, "grad_scale", None)  # a fused one is about to divide by it
        plain = []
        for place, scale in scales:
            p = self._trained[place]
            if place in self._plain and loss_scale is None and self._is_plain(p):
                plain.append((self._plain[place], scale))
                self._put(p, self._corrected[place])
            else:
                self._correct_in_torch(place, scale, loss_scale, by)
        by([own for own, _ in plain], [scale for _, scale in plain], self._flat)

    def show(self) -> None:
        self._plain = {}
        while self._own:
            p, own = self._own.pop()
            p.grad = own

    def _correct_in_torch(
        self, place: int, scale: float, loss_scale: torch.Tensor | None, by: Correct
    ) -> None:
        p, where, added = self._trained[place], self._slices[place], self._corrected[place]
        self._flat[where] = 0
        by([Piece(where, self._flat[where])], [scale], self._flat)
        if p.grad is None and not self._flat[where].any():
            return  # it is unused at every node
        if not self._is_plain(p):
            added = torch.empty_like(p).copy_(added)
        if loss_scale is not None:
            added *= loss_scale
        if p.grad is not None:
            added += p.grad.detach()
        self._put(p, added)

    def _put(self, p: torch.Tensor, gradient: torch.Tensor | None) -> None:
        self._own.append((p, p.grad))
        p.grad = gradient

    def _is_plain(self, tensor: torch.Tensor) -> bool:
        return tensor.is_cpu and tensor.dtype is self._dtype and tensor.is_contiguous()


def _entries(gradient: torch.Tensor) -> torch.Tensor:
    return (gradient._values() if gradient.is_sparse else gradient).detach().reshape(-1)


def _sum_of_squares(gradient: torch.Tensor) -> torch.Tensor:
    if (flat := _entries(gradient)).element_size() < 4:
        return torch.linalg.vector_norm(flat, dtype=torch.float32).square()
    return flat.dot(flat)
