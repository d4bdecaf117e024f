"""A script's tensors as set-up lists them, and its trained ones as the flat model to start from."""

from collections.abc import Sequence

import numpy as np
import torch

from cednode.problems.manifest import UNTRAINED_ROLES, Entry, Manifest, Role
from cednode.torch.bits import fingerprint
from cednode.torch.inventory import Inventory
from cednode.torch.weights import flat_type, flatten, views
from cednode.vectors import Vector


def manifest_of(inventory: Inventory, trained: Sequence[str], node: str) -> Manifest:
    known = set(trained)
    by_role = {
        Role.TRAINED: {name: inventory.parameters[name] for name in trained},
        Role.FROZEN: {name: p for name, p in inventory.parameters.items() if name not in known},
        Role.BUFFER: inventory.buffers(is_persistent=True),
        Role.CACHE: inventory.buffers(is_persistent=False),
    }
    entries = (
        Entry(name, role, (*each.shape,), str(each.dtype).removeprefix("torch."), fingerprint(each))
        for role, tensors in by_role.items()
        for name, each in tensors.items()
    )
    return Manifest(node, tuple(entries))


def travelling(manifest: Manifest, generation: int) -> list[Entry]:
    """In a later generation only trained ones do, since the others stay as they are."""
    roles = (Role.TRAINED,) if generation else (Role.TRAINED, *UNTRAINED_ROLES)
    return [entry for entry in manifest.having(*roles) if entry.differs]


class Start:
    frozen_size = 0  # of the flat model

    def __init__(self, inventory: Inventory, manifest: Manifest, generation: int) -> None:
        self.trained = [entry.name for entry in manifest.having(Role.TRAINED)]
        self.sent = [e.name for e in travelling(manifest, generation) if e.role is not Role.TRAINED]
        self.dtype = flat_type([*inventory.parameters.values()])
        self._tensors: list[torch.Tensor] = [inventory.parameters[name] for name in self.trained]

    def flat(self) -> Vector:
        if not np.isfinite(values := flatten(self._tensors, self.dtype)).all():
            raise ValueError("a model must start with finite numbers")
        return values

    def take(self, flat: Vector) -> None:
        """It is another than this script's after a blow-up, or where the nodes' types differ."""
        agreed = views(np.require(flat, None, "W"), self._tensors)
        for tensor, values in zip(self._tensors, agreed, strict=True):
            tensor.data.copy_(values)
