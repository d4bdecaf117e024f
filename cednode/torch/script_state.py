"""All of a script's state but its trained weights: for checkpoints, and back from them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from cednode.daemon.supervision import warn_aloud
from cednode.errors import BadInput
from cednode.library.optimizing import Packed
from cednode.results.tensors import TENSORS
from cednode.torch import generators
from cednode.torch.buffers import Buffers
from cednode.torch.loops import Mark, Position
from cednode.torch.models import describe_buffers
from cednode.torch.optimizers import Optimizers
from cednode.torch.packing import filled_from, freeze, pack, unpack


class ScriptState:
    def __init__(self, optimizers: Optimizers, buffers: Buffers, tensors: Any) -> None:
        """`tensors` names the trained ones, for `cednode export`."""
        self._tensors = tensors
        self.stored: dict[str, Any] = {}  # from the checkpoint, until the script is back there
        self._optimizers, self._buffers = optimizers, buffers
        self._others: list[Any] = []  # such as schedulers, in the order in which they were named
        self._first_rates = optimizers.rates
        self._taken: dict[str, Any] = {}

    @property
    def stored_position(self) -> Position:
        marks, *counts = self.stored["position"]
        return Position({number: Mark(*mark) for number, mark in marks.items()}, *counts)

    @property
    def has_scheduler(self) -> bool:
        return any(hasattr(other, "optimizer") for other in self._others)

    def include(self, others: Iterable[Any]) -> None:
        for other in others:
            if other is None or any(other is known for known in self._others):
                continue
            _state_of(other)
            self._others.append(other)
            self._load_other(len(self._others) - 1)

    def take(self, steps: int, position: Position, batches: int, has_ended: bool = False) -> None:
        """Call at each step, since a checkpoint may be wanted at any time after it."""
        self._taken = {
            "steps": steps,
            "position": position,
            "batches": batches,
            "has_ended": has_ended,
            "first_rates": self._first_rates,
            "settings": self._optimizers.settings(),
            "buffers": self._buffers.copy(),
            "dice": generators.states(),
            "others": [freeze(_state_of(other)) for other in self._others],
        }

    def pack(self) -> Packed:
        state = self.stored or self._taken | {
            "kinds": self._kinds(),
            "states": self._optimizers.states(),
        }
        return pack(state) | self.for_model_file(state["buffers"])

    def for_model_file(self, buffers: dict[str, torch.Tensor]) -> dict[str, Any]:
        return describe_buffers(buffers) | {TENSORS: self._tensors}

    def unpack(self, packed: Packed) -> None:
        stored = unpack(packed)
        if stored["kinds"] != self._kinds():
            raise BadInput(
                f"the checkpoint is of a script with {stored['kinds']}, and this one has "
                f"{self._kinds()}; go back to that, or give all nodes a new --out folder"
            )
        if stored["first_rates"] != self._first_rates:
            warn_aloud(
                f"the run began with the learning rates {stored['first_rates']}, and goes on as it "
                f"began; for this script's {self._first_rates}, give all nodes a new --out folder"
            )
        self.stored, self._first_rates = stored, stored["first_rates"]
        self.load()

    def load(self) -> None:
        self._optimizers.load(self.stored["settings"], self.stored["states"])
        self._buffers.load(self.stored["buffers"])
        for number in range(len(self._others)):
            self._load_other(number)

    def go_on(self) -> None:
        """The script is where the checkpoint was taken."""
        self._taken, self.stored = self.stored, {}
        del self._taken["states"]

    def _kinds(self) -> str:
        return " and ".join(
            f"{type(each).__name__} on groups of {[len(g['params']) for g in each.param_groups]}"
            for each in self._optimizers.all
        )

    def _load_other(self, number: int) -> None:
        if number >= len(self.stored.get("others", ())):
            return
        other = self._others[number]
        state = freeze(filled_from(_state_of(other), self.stored["others"][number]))
        if isinstance(other, torch.Generator):
            other.set_state(state)
        elif isinstance(other, np.random.Generator):
            other.bit_generator.state = state
        else:
            other.load_state_dict(state)


def _state_of(other: Any) -> Any:
    if isinstance(other, torch.Generator):
        return other.get_state()
    if isinstance(other, np.random.Generator):
        return other.bit_generator.state
    if not hasattr(other, "load_state_dict"):
        raise TypeError(f"only a generator, or what has a state_dict, can be saved: not {other!r}")
    return other.state_dict()
