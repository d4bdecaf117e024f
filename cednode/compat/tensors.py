"""Runs whose tensors go by position: those of checkpoint formats 4 to 7, or with such a node."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import torch

from cednode.torch.bits import dense
from cednode.torch.inventory import Inventory
from cednode.torch.optimizer_state import members_of
from cednode.torch.optimizers import Optimizers
from cednode.torch.pooling import is_counter, parts_of_mean, take_means
from cednode.torch.weights import flat_type, flatten, views
from cednode.vectors import Vector


class StartByPosition:
    """As `Start`: the trained parameters, all frozen floats, and then the buffers of floats."""

    def __init__(self, inventory: Inventory, optimizers: Optimizers) -> None:
        self.trained = [inventory.names[p] for p in optimizers.trainable]
        trained = set(optimizers.trainable)
        others = dict.fromkeys([*optimizers.parameters, *inventory.model.parameters()])
        frozen = [p for p in others if p not in trained and p.is_floating_point()]
        floats = [each for each in _buffers(inventory).values() if each.is_floating_point()]
        self.sent: list[str] = []  # a node that resumes takes them from set-up again
        self.dtype = flat_type([*trained, *frozen])
        self.frozen_size = sum(p.numel() for p in frozen)
        self._trained_size = sum(p.numel() for p in trained)
        self._tensors = [*optimizers.trainable, *frozen, *floats]

    @property
    def sizes(self) -> tuple[int, str, int, int]:
        """What diverged.json notes of the model, in any run."""
        dtype = str(self.dtype).removeprefix("torch.")
        return sum(t.numel() for t in self._tensors), dtype, self._trained_size, self.frozen_size

    def flat(self) -> Vector:
        flat = flatten([*map(dense, self._tensors)], self.dtype)
        parameters, buffers = np.split(flat, [self._trained_size + self.frozen_size])
        if not np.isfinite(parameters).all():
            raise ValueError("a model must start with finite numbers")
        np.nan_to_num(buffers, copy=False, nan=0, posinf=0, neginf=0)
        return flat

    def take(self, flat: Vector) -> None:
        tensors = self._tensors
        for tensor, agreed in zip(
            tensors, views(np.require(flat, None, "W"), tensors), strict=True
        ):
            own = tensor.detach()
            is_kept = (own.to(agreed) == agreed).to(own.device) | ~own.isfinite()
            if not is_kept.all():
                own.copy_(torch.where(is_kept, own, agreed.to(own)))


class PoolByPosition:
    """As `Pool`: all buffers travel. An index or a mask that differs stays each node's own."""

    def __init__(self, inventory: Inventory, dtype: torch.dtype) -> None:
        self._inventory, self._dtype = inventory, dtype

    def declare(self, heard: Collection[str]) -> Iterable[str]:
        return ()

    def entries(self, declared: Collection[str], is_root: bool) -> Vector:
        return flatten([part for each in self._parts().values() for part in each], self._dtype)

    def take(self, declared: Collection[str], flat: Vector) -> Sequence[str]:
        parts, buffers = self._parts(), _buffers(self._inventory)
        means = iter(views(flat.copy(), [part for each in parts.values() for part in each]))
        pooled = {name: [next(means).double() for _ in each] for name, each in parts.items()}
        wanted = (n for n, each in buffers.items() if each.is_floating_point() or is_counter(n))
        take_means(self._inventory, {name: pooled[name] for name in wanted}, self._dtype)
        return ()

    def _parts(self) -> dict[str, list[torch.Tensor]]:
        return {name: parts_of_mean(name, b) for name, b in _buffers(self._inventory).items()}


def state_by_name(
    stored: dict[str, Any], kinds: str, optimizers: Optimizers, inventory: Inventory
) -> dict[str, Any] | None:
    """A script's stored state as today's. None if its groups are not those of these `kinds`."""
    if "members" in stored:
        return stored
    if stored["kinds"] != kinds:  # they could not change, and their state went by position
        return None
    return {
        "members": [members_of(optimizer, inventory) for optimizer in optimizers.all],
        "classes": optimizers.kinds,
        "own_forms": [None] * len(optimizers.all),
        "next_trained": [],
        "progress": {},
        "unused": {},
    } | stored


def _buffers(inventory: Inventory) -> dict[str, torch.Tensor]:
    """In the order of `named_modules`."""
    persistent = inventory.buffers(is_persistent=True)
    return {name: buffer for name, buffer in persistent.items() if not buffer.is_complex()}
