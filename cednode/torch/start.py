"""The flat model that set-up compares, and sends from the first node where the nodes differ.

It has the trained parameters, and then only those other tensors that are not alike everywhere:
first the frozen floats by their values, and then all else by its bits.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from cednode.errors import BadInput
from cednode.problems.manifest import UNTRAINED_ROLES, Entry, Manifest, Role
from cednode.torch.bits import dense, fingerprint, from_limbs, storable, to_limbs
from cednode.torch.inventory import Inventory
from cednode.torch.weights import flat_type, flatten, views
from cednode.vectors import Vector


def manifest_of(inventory: Inventory, trained: Sequence[str], node: str) -> Manifest:
    known = set(trained)
    others = {
        Role.FROZEN: {name: p for name, p in inventory.parameters.items() if name not in known},
        Role.BUFFER: inventory.buffers(is_persistent=True),
        Role.CACHE: inventory.buffers(is_persistent=False),
    }
    entries = [Entry(name, Role.TRAINED, (*inventory.parameters[name].shape,)) for name in trained]
    for role, tensors in others.items():
        for name, tensor in tensors.items():
            dtype = str(tensor.dtype).removeprefix("torch.")
            entries.append(Entry(name, role, (*tensor.shape,), dtype, fingerprint(tensor)))
    return Manifest(node, tuple(entries))


class Start:
    def __init__(self, inventory: Inventory, manifest: Manifest, generation: int) -> None:
        """A later generation has only the trained ones, since the others stay as they are."""
        self._inventory = inventory
        self.trained = [entry.name for entry in manifest.having(Role.TRAINED)]
        sent = [e for e in manifest.having(*UNTRAINED_ROLES) if e.digest is None and not generation]
        self.sent = [entry.name for entry in sent]
        self._frozen = [
            e.name for e in sent if e.role is Role.FROZEN and _type(e).is_floating_point
        ]
        self._by_bits = [entry for entry in sent if entry.name not in self._frozen]
        self.dtype = flat_type([*inventory.parameters.values()])

    @property
    def frozen_size(self) -> int:
        return sum(self._inventory.parameters[name].numel() for name in self._frozen)

    def flat(self) -> Vector:
        values = flatten(self._by_values, self.dtype)
        if not np.isfinite(values).all():
            raise ValueError("a model must start with finite numbers")
        limbs = [to_limbs(self._own(entry)) for entry in self._by_bits]
        return np.concatenate([values, *limbs], dtype=values.dtype) if limbs else values

    def take(self, flat: Vector) -> None:
        tensors = self._by_values
        at = sum(tensor.numel() for tensor in tensors)
        for tensor, agreed in zip(
            tensors, views(np.require(flat[:at], None, "W"), tensors), strict=True
        ):
            tensor.data.copy_(agreed)
        for entry in self._by_bits:
            own = self._own(entry)
            self._inventory.put(
                entry.name, from_limbs(flat[at : (at := at + -(-own.nbytes // 2))], own)
            )

    @property
    def _by_values(self) -> list[torch.Tensor]:
        return [self._inventory.parameters[name] for name in (*self.trained, *self._frozen)]

    def _own(self, entry: Entry) -> NDArray[Any]:
        """In the first node's type. A late node may lack a cache."""
        tensor = self._inventory[entry.name]
        if tensor is None or tensor.shape != entry.shape:
            tensor = torch.zeros(entry.shape, device="cpu")
        return storable(dense(tensor).to(_type(entry)))


def _type(entry: Entry) -> torch.dtype:
    if not isinstance(dtype := getattr(torch, entry.dtype, None), torch.dtype):
        raise BadInput(
            f"{entry.name!r} is {entry.dtype!r} at the first node, which PyTorch lacks here"
        )
    return dtype
