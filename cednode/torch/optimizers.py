"""A script's optimizers, as far as a node must look into them."""

import math
from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any

import torch
from torch.optim import Optimizer

from cednode.errors import BadInput
from cednode.torch.packing import filled_from, freeze
from cednode.vectors import Vector


class Optimizers:
    def __init__(self, optimizers: Sequence[Optimizer]) -> None:
        self.all = optimizers
        listed = dict.fromkeys(p for optimizer in optimizers for p in _parameters(optimizer))
        self.trained = [p for p in listed if p.requires_grad]
        self.frozen = [p for p in listed if not p.requires_grad]
        if not self.trained or any(p.is_complex() for p in listed):
            raise ValueError("attach needs real parameters, and at least one that is not frozen")
        self._places = {id(p): place for place, p in enumerate(self.trained)}
        self._highest_rates = [[0.0] * len(optimizer.param_groups) for optimizer in optimizers]
        self._own_gradients: list[tuple[torch.Tensor, torch.Tensor | None]] = []

    @property
    def rates(self) -> list[float]:
        return [_rate(group) for optimizer in self.all for group in optimizer.param_groups]

    @property
    def is_adaptive(self) -> bool:
        return all("eps" in optimizer.defaults for optimizer in self.all)

    @property
    def has_scheduler(self) -> bool:
        return any("initial_lr" in optimizer.param_groups[0] for optimizer in self.all)

    def gradient_norm(self, optimizer: Optimizer) -> float:
        """NaN if an entry is not finite."""
        gradients = []
        for p in _parameters(optimizer):
            if (gradient := p.grad) is None:
                continue
            if id(p) not in self._places:
                raise BadInput(
                    "a parameter that was frozen at `attach`, or not in the optimizer, now has a "
                    "gradient; attach while all that will ever be trained is in it and not frozen"
                )
            gradients.append(gradient._values() if gradient.is_sparse else gradient)
        squares = [_sum_of_squares(gradient) for gradient in gradients]
        if (length := math.sqrt(sum(map(float, squares)))) < math.inf:
            return length
        return length if all(g.isfinite().all() for g in gradients) else math.nan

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
                if (place := self._places.get(id(p))) is not None:
                    yield place, rate, highest[number]

    def hide_gradients(self, optimizer: Optimizer) -> None:
        """An optimizer leaves alone what has no gradient, and so its state too."""
        for p in _parameters(optimizer):
            self._own_gradients.append((p, p.grad))
            p.grad = None

    def add_to_gradient(self, optimizer: Optimizer, place: int, addend: Vector) -> None:
        """For this step only. The script's own gradient stays as it is."""
        p = self.trained[place]
        if (own := p.grad) is None and not addend.any():
            return  # it is unused at every node
        added = torch.from_numpy(addend).view(p.shape)
        if not (p.is_contiguous() and p.is_cpu and p.dtype == added.dtype):
            added = torch.empty_like(p).copy_(added)
        if (scale := getattr(optimizer, "grad_scale", None)) is not None:
            added *= scale  # a fused optimizer is about to divide by it
        self._own_gradients.append((p, own))
        p.grad = added if own is None else added.add_(own.detach())

    def show_gradients(self) -> None:
        while self._own_gradients:
            p, own = self._own_gradients.pop()
            p.grad = own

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


def _parameters(optimizer: Optimizer) -> list[torch.Tensor]:
    return [p for group in optimizer.param_groups for p in group["params"]]


def _state(optimizer: Optimizer) -> dict[int, Any]:
    known = optimizer.state
    return {number: known[p] for number, p in enumerate(_parameters(optimizer)) if p in known}


def _rate(group: dict[str, Any]) -> float:
    return 1.0 if group.get("lr") is None else float(group["lr"])


def _sum_of_squares(tensor: torch.Tensor) -> torch.Tensor:
    flat = tensor.detach().reshape(-1)
    if flat.element_size() < 4:
        return torch.linalg.vector_norm(flat, dtype=torch.float32).square()
    return flat.dot(flat)
