"""The optimizers' part of a checkpoint. It names the parameters, since their order may change."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from itertools import count
from threading import local
from typing import Any

import torch
from torch.optim import Optimizer

from cednode.errors import BadInput
from cednode.torch.inventory import Inventory
from cednode.torch.optimizers import Optimizers, parameters_of
from cednode.torch.packing import filled_from, freeze

Members = Sequence[Sequence[str]]  # by group

_thread = local()
_keeping_types = getattr(torch.optim, "preserve_state_dtype_on_load", nullcontext)


class Snapshot:
    """What a script may change right after a step. The optimizers' tensors change only in one."""

    def __init__(self, optimizers: Optimizers) -> None:
        self._all = optimizers.all
        self._members = [[[*group["params"]] for group in each.param_groups] for each in self._all]
        groups = [
            [{k: v for k, v in group.items() if k != "params"} for group in each.param_groups]
            for each in self._all
        ]
        self._settings = freeze({"groups": groups, "highest": optimizers.highest_rates})

    def to_store(self, names: Mapping[torch.Tensor, str]) -> dict[str, Any]:
        states, own_forms = [], []
        for optimizer, groups in zip(self._all, self._members, strict=True):
            has_own_form = type(optimizer).state_dict is not Optimizer.state_dict
            with _storing():
                own_forms.append(optimizer.state_dict() if has_own_form else None)
            listed = enumerate(p for group in groups for p in group if not has_own_form)
            states.append({n: optimizer.state[p] for n, p in listed if p in optimizer.state})
        return {
            "settings": self._settings,
            "states": states,
            "own_forms": own_forms,
            "classes": [type(optimizer).__name__ for optimizer in self._all],
            "members": [[[names[p] for p in group] for group in each] for each in self._members],
        }


def is_storing() -> bool:
    """Whether a call of `state_dict` is this module's, and not the script's."""
    return bool(getattr(_thread, "is_storing", False))


def can_load(optimizers: Optimizers, inventory: Inventory, stored: Mapping[str, Any]) -> bool:
    """False while the script has yet to add a group, or to make another optimizer."""
    return stored["classes"] == optimizers.kinds and all(
        sorted(map(sorted, members)) == sorted(map(sorted, members_of(optimizer, inventory)))
        for optimizer, members in zip(optimizers.all, stored["members"], strict=True)
    )


def load(optimizers: Optimizers, inventory: Inventory, stored: Mapping[str, Any]) -> None:
    """Gives each the groups that it had, in their order, and then its state."""
    if (classes := stored["classes"]) != optimizers.kinds:
        raise BadInput(
            f"the checkpoint has {' and '.join(classes)} at this step, and the script has "
            f"{' and '.join(optimizers.kinds)}; have it make the same optimizers as it did before"
        )
    optimizers.highest_rates = freeze(stored["settings"]["highest"])
    for number, optimizer in enumerate(optimizers.all):
        _regroup(optimizer, inventory, stored["members"][number])
        own_form = stored["own_forms"][number]
        _load(optimizer, stored["settings"]["groups"][number], stored["states"][number], own_form)


def _regroup(optimizer: Optimizer, inventory: Inventory, members: Members) -> None:
    """In place, since a scheduler or a framework may hold on to a group, or to its list."""
    own = zip(map(frozenset, members_of(optimizer, inventory)), optimizer.param_groups, strict=True)
    unused, groups = list(own), []
    for names in members:
        at = next((at for at, (known, _) in enumerate(unused) if known == set(names)), None)
        groups.append({**optimizer.defaults, "params": []} if at is None else unused.pop(at)[1])
        groups[-1]["params"][:] = [inventory.parameters[name] for name in names]
    optimizer.param_groups[:] = groups


def _load(optimizer: Optimizer, settings: Any, state: Any, own_form: Any) -> None:
    numbers, held, parameters = count(), optimizer.param_groups, parameters_of(optimizer)
    groups = [
        own | filled_from(own, stored) | {"params": [next(numbers) for _ in own["params"]]}
        for own, stored in zip(held, settings, strict=True)
    ]
    live = {n: optimizer.state[p] for n, p in enumerate(parameters) if p in optimizer.state}
    state = filled_from(live, state)
    with _storing(), _keeping_types():
        if own_form is None:
            optimizer.load_state_dict({"state": freeze(state), "param_groups": groups})
        else:
            optimizer.load_state_dict(freeze(filled_from(optimizer.state_dict(), own_form)))
    for group, loaded, stored in zip(held, optimizer.param_groups, groups, strict=True):
        group.update(loaded | freeze(stored) | {"params": group["params"]})
    optimizer.param_groups = held
    # An older PyTorch casts the state to its parameter's type, which may be shorter.
    if isinstance(own_form, Mapping) and isinstance(own_form.get("state"), Mapping):
        state = own_form["state"]
    for number, parameter in enumerate(parameters):
        if not isinstance(entries := state.get(number), Mapping):
            continue
        loaded = optimizer.state[parameter]
        for key, values in entries.items():
            cast = loaded.get(key)
            if torch.is_tensor(values) and torch.is_tensor(cast) and cast.dtype != values.dtype:
                loaded[key] = values.to(cast.device, copy=True)


def members_of(optimizer: Optimizer, inventory: Inventory) -> Members:
    return [[inventory.names.get(p, "") for p in g["params"]] for g in optimizer.param_groups]


@contextmanager
def _storing() -> Iterator[None]:
    _thread.is_storing = True
    try:
        yield
    finally:
        _thread.is_storing = False
