"""A script's tensors, under names that are the same at every node and after every restart."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import nn

from cednode.errors import BadInput

# Where torch.compile, Opacus, activation checkpoints and FSDP keep the module that they wrap
_WRAPPED = {"_orig_mod", "_module", "_checkpoint_wrapped_module", "_fsdp_wrapped_module"}
_PARALLEL = nn.DataParallel, nn.parallel.DistributedDataParallel
_MOST_SPARSE = 1 << 22  # entries, zeros included


class Home(NamedTuple):
    """Of a buffer, which its module may replace at any time."""

    module: nn.Module
    key: str
    names: list[str]

    @property
    def is_persistent(self) -> bool:
        return self.key not in self.module._non_persistent_buffers_set


class Inventory:
    """A tied tensor has several names. It goes by the first in the alphabet."""

    def __init__(self, model: nn.Module, others: Iterable[torch.Tensor] = ()) -> None:
        """`others` may have parameters outside the model. Those are told apart by their order."""
        self.model = model
        self._prefixes: dict[nn.Module, list[str]] = {}
        self._aliases: dict[torch.Tensor, list[str]] = {}
        for prefix, module in _walk(model, ""):
            self._prefixes.setdefault(module, []).append(prefix)
            for key, p in module._parameters.items():
                if p is not None:
                    self._aliases.setdefault(p, []).append(prefix + key)
        self.names = {p: min(names) for p, names in self._aliases.items()}
        outside = (p for p in dict.fromkeys(others) if p not in self._aliases)
        self.names |= {p: f"parameter {n} outside the model" for n, p in enumerate(outside, 1)}
        self.parameters = {name: p for p, name in self.names.items()}
        self.homes: dict[str, Home] = {}
        self._keys = -1
        self.look_for_buffers()

    def __getitem__(self, name: str) -> torch.Tensor | None:
        if home := self.homes.get(name):
            return getattr(home.module, home.key, None)
        return self.parameters.get(name)

    def look_for_buffers(self) -> bool:
        """Returns whether a module has registered or removed one."""
        before, self._keys = self._keys, sum(len(module._buffers) for module in self._prefixes)
        if before != self._keys:
            homes = (
                Home(module, key, [prefix + key for prefix in prefixes])
                for module, prefixes in self._prefixes.items()
                for key, _ in module._buffers.items()
            )
            self.homes = {min(home.names): home for home in homes}
        return before != self._keys

    def buffers(self, is_persistent: bool) -> dict[str, torch.Tensor]:
        """A sparse one outside the `state_dict` is the script's own business."""
        return {
            name: buffer
            for name, home in self.homes.items()
            if home.is_persistent == is_persistent
            and (buffer := self[name]) is not None
            and (is_persistent or _is_dense(buffer))
        }

    def aliases(self, name: str) -> list[str]:
        """Its keys in the `state_dict` of the model without wrappers."""
        if home := self.homes.get(name):
            return home.names
        return self._aliases.get(self.parameters[name], [])

    def by_alias(self) -> dict[str, str]:
        return {a: name for name in (*self.parameters, *self.homes) for a in self.aliases(name)}

    def put(self, name: str, values: torch.Tensor) -> None:
        """In place, where that is possible."""
        own = self[name]
        is_writable = own is not None and own.layout is torch.strided and not own.is_inference()
        if own is not None and is_writable and own.shape == values.shape and 0 not in own.stride():
            own.data.copy_(values)
        elif home := self.homes.get(name):
            values = values.clone() if own is None else values.to(own.device, own.dtype, copy=True)
            if own is not None and own.layout is not torch.strided:
                values = values.to_sparse(layout=own.layout)
            setattr(home.module, home.key, values)
        elif own is not None:
            own.data = values.to(own, copy=True)

    def require_supported(self) -> None:
        for name, tensor in (self.parameters | self.buffers(is_persistent=True)).items():
            if nn.parameter.is_lazy(tensor) or tensor.is_meta:
                raise BadInput(
                    f"{name} has no values yet; before `attach`, load the model, or pass one batch "
                    "through its lazy layers"
                )
            is_small = tensor.numel() <= _MOST_SPARSE and not tensor.is_quantized
            if not (_is_dense(tensor) or (is_small and name in self.homes)):
                raise BadInput(
                    f"{name} is sparse or quantized; make it dense, or have each node make its "
                    "own, as a buffer with persistent=False"
                )


def without_wrappers(name: str) -> str:
    """For a name from a module that is not at hand."""
    return ".".join(part for part in name.split(".") if part not in _WRAPPED).removeprefix(
        "module."
    )


def _walk(module: nn.Module, prefix: str) -> Iterator[tuple[str, nn.Module]]:
    yield prefix, module
    for key, child in module._modules.items():
        if child is not None:
            is_wrapped = key in _WRAPPED or (key == "module" and isinstance(module, _PARALLEL))
            yield from _walk(child, prefix if is_wrapped else f"{prefix}{key}.")


def _is_dense(tensor: torch.Tensor) -> bool:
    return tensor.layout is torch.strided and not (tensor.is_quantized or tensor.is_meta)
