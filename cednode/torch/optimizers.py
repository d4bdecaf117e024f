"""A script's optimizers, as far as a node must look into them."""

from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any

import torch
from torch.optim import Optimizer

from cednode.torch.packing import filled_from, freeze

_BY_DIRECTION = ("muon", "shampoo", "soap")  # most such classes are of other packages


class Optimizers:
    def __init__(self, optimizers: Sequence[Optimizer]) -> None:
        self.all = optimizers
        listed = dict.fromkeys(p for optimizer in optimizers for p in parameters_of(optimizer))
        self.trained = [p for p in listed if p.requires_grad]
        self.frozen = [p for p in listed if not p.requires_grad]
        if not self.trained or any(p.is_complex() for p in listed):
            raise ValueError("attach needs real parameters, and at least one that is not frozen")
        self.places = {id(p): place for place, p in enumerate(self.trained)}
        self._highest_rates = [[0.0] * len(optimizer.param_groups) for optimizer in optimizers]

    @property
    def rates(self) -> list[float]:
        return [_rate(group) for optimizer in self.all for group in optimizer.param_groups]

    @property
    def is_adaptive(self) -> bool:
        return all("eps" in optimizer.defaults for optimizer in self.all)

    @property
    def is_sgd(self) -> bool:
        return all(isinstance(optimizer, torch.optim.SGD) for optimizer in self.all)

    @property
    def gains_from_whitening(self) -> bool:
        """One that evens out a matrix's directions by itself does worse with it."""
        names = " ".join(type(optimizer).__name__.lower() for optimizer in self.all)
        return self.is_adaptive and not any(name in names for name in _BY_DIRECTION)

    @property
    def has_scheduler(self) -> bool:
        return any("initial_lr" in optimizer.param_groups[0] for optimizer in self.all)

    def shares(self, optimizer: Optimizer) -> list[float]:
        """For each trained tensor, this optimizer's rate over its highest so far."""
        shares = [0.0] * len(self.trained)
        for place, rate, highest in self.rates_of(optimizer):
            shares[place] = rate / highest if rate else 0.0
        return shares

    def rates_of(self, optimizer: Optimizer) -> Iterator[tuple[int, float, float]]:
        """For each tensor that it trains: the place in `trained`, the rate, and the highest."""
        highest = self._highest_rates[self.all.index(optimizer)]
        highest += [0.0] * (len(optimizer.param_groups) - len(highest))
        for number, group in enumerate(optimizer.param_groups):
            highest[number] = max(highest[number], rate := _rate(group))
            for p in group["params"]:
                if (place := self.places.get(id(p))) is not None:
                    yield place, rate, highest[number]

    def settings(self) -> Any:
        """A copy of what a scheduler may change right after a step."""
        groups = [
            [{k: v for k, v in group.items() if k != "params"} for group in optimizer.param_groups]
            for optimizer in self.all
        ]
        return freeze({"groups": groups, "highest": self._highest_rates})

    def states(self) -> list[dict[int, Any]]:
        """The optimizers' own tensors, which change only within a step."""
        return [_state(optimizer) for optimizer in self.all]

    def load(self, settings: Any, states: Sequence[dict[int, Any]]) -> None:
        self._highest_rates = freeze(settings["highest"])
        for optimizer, groups, state in zip(self.all, settings["groups"], states, strict=True):
            numbers = count()
            groups = [
                own | filled_from(own, stored) | {"params": [next(numbers) for _ in own["params"]]}
                for own, stored in zip(optimizer.param_groups, groups, strict=True)
            ]
            state = freeze(filled_from(_state(optimizer), state))
            # A scheduler or a framework may hold on to the groups, which loading would replace.
            before = optimizer.param_groups
            Optimizer.load_state_dict(optimizer, {"state": state, "param_groups": groups})
            for group, loaded in zip(before, optimizer.param_groups, strict=True):
                group.update(loaded)
            optimizer.param_groups = before


def wants_corrected_gradients(optimizer: Optimizer) -> bool:
    """False if its steps are in proportion to its gradients, or it computes those by itself."""
    return not isinstance(optimizer, torch.optim.SGD | torch.optim.ASGD | torch.optim.LBFGS)


def parameters_of(optimizer: Optimizer) -> list[torch.Tensor]:
    return [p for group in optimizer.param_groups for p in group["params"]]


def _state(optimizer: Optimizer) -> dict[int, Any]:
    known = optimizer.state
    return {number: known[p] for number, p in enumerate(parameters_of(optimizer)) if p in known}


def _rate(group: dict[str, Any]) -> float:
    return 1.0 if group.get("lr") is None else float(group["lr"])
