"""A script's tensors as vectors, each with its place in one flat model."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch

from cednode.methods.attached.pieces import Piece, Pieces
from cednode.torch.homes import HOST, Home, tensor_of
from cednode.vectors import Vector


def flat_type(tensors: Sequence[torch.Tensor]) -> torch.dtype:
    return torch.float64 if any(t.dtype == torch.float64 for t in tensors) else torch.float32


def as_number(value: Any) -> float:
    return float(value.detach() if torch.is_tensor(value) else value)


def places_of(tensors: Sequence[torch.Tensor]) -> list[slice]:
    return [slice(*ends) for ends in pairwise([0, *accumulate(t.numel() for t in tensors)])]


def views(flat: Vector, tensors: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    """For each tensor, its part of `flat` in its own shape."""
    parts = tensor_of(flat).split([t.numel() for t in tensors]) if tensors else ()
    return [part.view(tensor.shape) for tensor, part in zip(tensors, parts, strict=True)]


def flatten(tensors: Sequence[torch.Tensor], dtype: torch.dtype) -> Vector:
    flat: Vector = torch.empty(sum(t.numel() for t in tensors), dtype=dtype, device="cpu").numpy()
    gather(tensors, flat)
    return flat


def gather(tensors: Sequence[torch.Tensor], flat: Vector) -> None:
    for tensor, part in zip(tensors, views(flat, tensors), strict=True):
        part.copy_(tensor.detach())


def scatter(flat: Vector, tensors: Sequence[torch.Tensor]) -> None:
    with torch.no_grad():
        start = 0
        for tensor in tensors:
            part = np.require(flat[start : (start := start + tensor.numel())], requirements="W")
            tensor.copy_(torch.from_numpy(part).view(tensor.shape))


class Weights:
    """A tensor at `home` in the model's type is used in place. Any other has a stand-in.

    A stand-in keeps the bits that a shorter type would lose, and takes only the tensor's changes.
    """

    def __init__(
        self, tensors: Sequence[torch.Tensor], dtype: torch.dtype, home: Home = HOST
    ) -> None:
        self._tensors, self._dtype, self._home = tensors, dtype, home
        self._pieces = [Piece(where, np.empty(0)) for where in places_of(tensors)]
        self._addresses: list[int | None] = [None] * len(tensors)
        self._stand_ins: dict[int, torch.Tensor] = {}

    def read(self) -> Pieces:
        """After changing the pieces, call `write`."""
        for place, tensor in enumerate(self._tensors):
            if tensor.data_ptr() != self._addresses[place]:  # as after `tensor.data = ...`
                self._bind(place, tensor.data)
        for place, stand_in in self._stand_ins.items():
            now = self._tensors[place].detach().to(stand_in.device)
            written = stand_in.to(now.dtype)
            # On a device, the question would cost more than the work.
            if not (now.is_cpu and torch.equal(now, written)):
                stand_in -= written.to(self._dtype) - now
        return self._pieces

    def write(self) -> None:
        for place, stand_in in self._stand_ins.items():
            self._tensors[place].data.copy_(stand_in)

    def _bind(self, place: int, tensor: torch.Tensor) -> None:
        self._addresses[place] = tensor.data_ptr()
        if self._home.holds(tensor) and tensor.dtype == self._dtype and tensor.is_contiguous():
            self._stand_ins.pop(place, None)
        elif place in self._stand_ins:
            return
        else:
            stand_in = torch.empty(tensor.shape, dtype=self._dtype, device=self._home.device)
            tensor = self._stand_ins[place] = stand_in.copy_(tensor)
        self._pieces[place] = Piece(self._pieces[place].where, self._home.vector(tensor.view(-1)))
