"""All of a script's state but its trained weights: for checkpoints, and back from them."""

from collections.abc import Iterable, Sequence
from typing import Any

from cednode.compat.tensors import state_by_name
from cednode.daemon.supervision import warn_aloud
from cednode.errors import BadInput
from cednode.library.optimizing import Packed
from cednode.results.tensors import ADAPTER, as_bytes
from cednode.torch import generators, optimizer_state
from cednode.torch.adapters import adapter_of
from cednode.torch.inventory import Inventory
from cednode.torch.loops import Mark, Position
from cednode.torch.models import describe, untrained_tensors
from cednode.torch.optimizers import Optimizers
from cednode.torch.packing import pack, unpack
from cednode.torch.stateful import Stateful, is_scheduler
from cednode.torch.untrained import Copies, Untrained


class ScriptState:
    def __init__(self, optimizers: Optimizers, inventory: Inventory, untrained: Untrained) -> None:
        self.stored: dict[str, Any] = {}  # from the checkpoint, until the script is back there
        self.others = Stateful()
        self.first_rates = optimizers.rates
        self._optimizers, self._inventory, self.untrained = optimizers, inventory, untrained
        self._first_kinds = " and ".join(
            f"{type(each).__name__} on groups of {[len(g['params']) for g in each.param_groups]}"
            for each in optimizers.all
        )
        adapter = adapter_of(inventory)
        self._adapter = {ADAPTER: as_bytes(adapter)} if adapter else {}
        self._taken: dict[str, Any] = {}
        self._snapshot: optimizer_state.Snapshot | None = None

    @property
    def stored_position(self) -> Position:
        marks, *counts = self.stored["position"]
        return Position({number: Mark(*mark) for number, mark in marks.items()}, *counts)

    def include(self, others: Iterable[Any]) -> None:
        if (new := self.others.include(others)) and self._can_load:
            self.others.load(self.stored, lambda other: any(other is each for each in new))

    def take(self, **counts: Any) -> None:
        """Call at each step, since a checkpoint may be wanted at any time after it."""
        self.stored = {}
        self._snapshot = optimizer_state.Snapshot(self._optimizers)
        self._taken = {
            **counts,
            **self.others.to_store(),
            "buffers": self.untrained.copy(),
            "trainable": bytes([p.requires_grad for p in self._inventory.names]),
            "dice": generators.states(),
        }

    def pack(self) -> Packed:
        state = dict(self.stored)
        if not state:
            assert self._snapshot
            names, flags = self._inventory.parameters, self._taken["trainable"]
            state = self._taken | self._snapshot.to_store(self._inventory.names)
            state |= {
                "buffers": self.untrained.completed(state["buffers"]),
                "untrained": self.untrained.state(),
                "trainable": [name for name, flag in zip(names, flags, strict=True) if flag],
                "first_rates": self.first_rates,
                "kinds": self._first_kinds,
            }
        described = self._describe(state.pop("buffers"))
        return pack(state) | described

    def for_model_file(self) -> Packed:
        return self._describe(self.untrained.completed(self.untrained.copy()))

    def unpack(self, packed: Packed) -> None:
        found, kinds = unpack(packed), self._first_kinds
        stored = state_by_name(found, kinds, self._optimizers, self._inventory)
        if not stored or _sorted_kinds(stored["kinds"]) != _sorted_kinds(kinds):
            raise BadInput(
                f"the checkpoint is of a script with {found['kinds']}, and this one has "
                f"{kinds}; go back to that, or give all nodes a new --out folder"
            )
        if sorted(stored["first_rates"]) != sorted(self.first_rates):
            warn_aloud(
                f"the run began with the learning rates {stored['first_rates']}, and goes on as it "
                f"began; for this script's {self.first_rates}, give all nodes a new --out folder"
            )
        if "buffers" not in stored:
            stored["buffers"] = untrained_tensors(packed)
        self.stored, self.first_rates = stored, stored["first_rates"]

    def load_early(self) -> None:
        """Before the script is back at the checkpoint's step, and may yet add to its optimizers."""
        self.untrained.load(self.stored.get("untrained"), self.stored["buffers"])
        if self._can_load:
            optimizer_state.load(self._optimizers, self._inventory, self.stored)
            self.others.load(self.stored, lambda _: True)

    def hold_schedulers(self) -> None:
        """They have the checkpoint's state, and steps that are passed over could overrun it."""
        if self.others.schedulers and self._can_load:
            self.others.load(self.stored, is_scheduler)

    def load(self) -> None:
        """At that step. The turns in which the script froze or added parameters may be skipped."""
        self.untrained.load(self.stored.get("untrained"), self.stored["buffers"])
        optimizer_state.load(self._optimizers, self._inventory, self.stored)
        self.others.load(self.stored, lambda _: True)
        if (trainable := self.stored.get("trainable")) is not None:
            for name, p in self._inventory.parameters.items():
                p.requires_grad_(name in trainable)
        self._optimizers.planned_kinds = set(self._optimizers.kinds)

    @property
    def _can_load(self) -> bool:
        stored = self.stored
        return bool(stored) and optimizer_state.can_load(self._optimizers, self._inventory, stored)

    def _describe(self, untrained: Copies) -> dict[str, Any]:
        trained = [self._inventory.names[p] for p in self._optimizers.trained]
        return describe(self._inventory, trained, untrained, self.untrained.origins) | self._adapter


def _sorted_kinds(kinds: str) -> Sequence[str]:
    """Groups that are made from a set come in any order."""
    return sorted(kinds.replace("[", " ").replace("]", " ").replace(",", " ").split())
