"""A script's gradients, and what its optimizer gets to see in their place for one step."""

import math
from collections.abc import Callable, Container, Sequence
from typing import NamedTuple

import numpy as np
import torch

from cednode.errors import BadInput
from cednode.methods.attached.pieces import Piece, Pieces, length_of
from cednode.torch.homes import Home
from cednode.torch.optimizers import Optimizers, parameters_of
from cednode.torch.weights import places_of, views
from cednode.vectors import Vector

# As `Moves.correct_gradients`
Correct = Callable[[Pieces, Sequence[float], Vector], None]

_UNUSED = 50  # steps in a row without a gradient; the script then counts as having frozen it


class _Room(NamedTuple):
    """For corrected gradients."""

    flat: Vector
    tensors: list[torch.Tensor]


class Gradients:
    """A call into PyTorch costs as much as a pass over 10,000 entries, so most go to NumPy."""

    def __init__(
        self,
        optimizers: Optimizers,
        known: Container[torch.Tensor],
        dtype: torch.dtype,
        home: Home,
        borrow: Callable[[], Vector | None],
    ) -> None:
        """`known` are all parameters that the script had at `attach`.

        `borrow` is as `ScriptSteps.room_for_gradients`.
        """
        self._known, self._home, self._borrow = known, home, borrow
        self._trained, self._places, self._dtype = optimizers.trained, optimizers.places, dtype
        self._slices = places_of(self._trained)
        self.strangers: list[torch.Tensor] = []  # to be trained, but not in the flat model
        self.unused: dict[int, int] = {}  # by place: the steps since its last gradient
        self.sparse: set[int] = set()  # the places of such gradients, in this step
        self._plain: dict[int, Piece] = {}  # by place, in this step
        self._kept: _Room | None = None
        self._borrowed: _Room | None = None  # in this step
        self._own: list[tuple[torch.Tensor, torch.Tensor | None]] = []

    def read(self, optimizer: torch.optim.Optimizer) -> float:
        """Returns their length, or NaN if an entry is not finite."""
        self._plain, self.sparse, others, unused = {}, set(), [], self.unused
        for p in parameters_of(optimizer):
            gradient = p.grad
            if (place := self._places.get(id(p))) is None:
                self._notice_stranger(p)
                continue
            if gradient is None:
                unused[place] = unused.get(place, 0) + 1 if p.requires_grad else _UNUSED
                if isinstance(optimizer, torch.optim.SparseAdam):  # it takes no other kind
                    self.sparse.add(place)
                continue
            if unused:
                unused.pop(place, None)
            if gradient.is_sparse:
                self.sparse.add(place)
            if gradient.is_sparse or gradient.requires_grad or not self._is_plain(gradient):
                others.append(_sum_of_squares(gradient))
            else:
                self._plain[place] = Piece(self._slices[place], self._home.vector(gradient).ravel())
        plain = length_of([*self._plain.values()])
        if (length := math.sqrt(sum(map(float, others), plain * plain))) < math.inf:
            return length / loss_scale_of(optimizer)
        entries = (_entries(p.grad) for p in parameters_of(optimizer) if p.grad is not None)
        return length if all(each.isfinite().all() for each in entries) else math.nan

    def is_in_use(self, place: int) -> bool:
        """A frozen tensor must get no gradient, or the optimizer would go on decaying it."""
        return self.unused.get(place, 0) < _UNUSED

    def correction(self, place: int, scale: float, by: Correct) -> torch.Tensor:
        where, p = self._slices[place], self._trained[place]
        flat, added = self._room.flat, self._room.tensors[place]
        by([Piece(where, np.zeros_like(flat[where]))], [scale], flat)
        return added.to(p.dtype) if self._is_plain(p) else torch.empty_like(p).copy_(added)

    def hide(self, optimizer: torch.optim.Optimizer) -> None:
        """An optimizer leaves alone what has no gradient, and so its state too."""
        for p in parameters_of(optimizer):
            self._put(p, None)

    def correct(
        self, optimizer: torch.optim.Optimizer, scales: Sequence[tuple[int, float]], by: Correct
    ) -> None:
        """Call after `read`. The script's own gradients stay as they are."""
        loss_scale, plain = loss_scale_of(optimizer), {}
        for place, scale in scales:
            p = self._trained[place]
            if place in self._plain and loss_scale == 1 and self._is_plain(p):
                plain[place] = scale
            else:
                self._correct_in_torch(place, scale, loss_scale, by)
        if plain:
            flat, corrected = self._room
            by([self._plain[place] for place in plain], [*plain.values()], flat)
            for place in plain:
                p, own = self._trained[place], corrected[place]
                self._put(p, own if p.dtype is self._dtype else own.to(p.dtype))

    def correct_rows(self, place: int, scale: float, share: float, by: Correct) -> None:
        """For a sparse gradient, since its optimizer must not see rows that the batch lacks.

        Those are corrected after the step, by this `share`. The others get that back in advance.
        """
        if (p := self._trained[place]).grad is not None:
            own = p.grad.coalesce()
            p.data += self.correction(place, share, by).sparse_mask(own)
            self._put(p, own + self.correction(place, scale, by).sparse_mask(own))

    def show(self) -> None:
        self._plain, self._borrowed = {}, None
        while self._own:
            p, own = self._own.pop()
            p.grad = own

    @property
    def _room(self) -> _Room:
        if room := self._kept or self._borrowed:
            return room
        if (flat := self._borrow()) is not None:
            self._borrowed = _Room(flat, views(flat, self._trained))
            return self._borrowed
        size, home = self._slices[-1].stop, self._home
        flat = home.vector(torch.empty(size, dtype=self._dtype, device=home.device))
        self._kept = _Room(flat, views(flat, self._trained))
        return self._kept

    def _notice_stranger(self, p: torch.Tensor) -> None:
        if p not in self._known:
            raise BadInput(
                "the optimizer has a parameter that the model lacked at `attach`, and that a node "
                "could not resume with; make all layers before, and freeze those that must wait"
            )
        if p.requires_grad or p.grad is not None:
            self.strangers.append(p)
            self._put(p, None)  # it waits for the next generation of the run

    def _correct_in_torch(self, place: int, scale: float, loss_scale: float, by: Correct) -> None:
        p, added = self._trained[place], self.correction(place, scale, by)
        if p.grad is None and not self._room.tensors[place].any():
            return  # it is unused at every node
        if loss_scale != 1:
            added *= loss_scale
        if p.grad is not None:
            added += p.grad.detach()
            if loss_scale != 1:  # as the optimizer would have, had it seen this one
                p.grad.detach().div_(loss_scale)
        self._put(p, added)

    def _put(self, p: torch.Tensor, gradient: torch.Tensor | None) -> None:
        self._own.append((p, p.grad))
        p.grad = gradient

    def _is_plain(self, tensor: torch.Tensor) -> bool:
        home = self._home
        return (
            home.holds(tensor)
            and home.can_add(tensor.dtype, self._dtype)
            and tensor.is_contiguous()
        )


def loss_scale_of(optimizer: torch.optim.Optimizer) -> float:
    """Of a GradScaler. A fused optimizer is about to divide the gradients by it."""
    return float(getattr(optimizer, "grad_scale", None) or 1)


def _entries(gradient: torch.Tensor) -> torch.Tensor:
    return (gradient._values() if gradient.is_sparse else gradient).detach().reshape(-1)


def _sum_of_squares(gradient: torch.Tensor) -> torch.Tensor:
    if (flat := _entries(gradient)).element_size() < 4:
        return torch.linalg.vector_norm(flat, dtype=torch.float32).square()
    return flat.dot(flat)
