"""Between a module and a model file."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cednode.errors import BadInput, listing
from cednode.library.session import PathLike
from cednode.problems.model_file import load_model
from cednode.results.tensors import (
    BUFFER,
    CACHE,
    FROZEN,
    TENSORS,
    TYPES,
    UNTRAINED,
    Untrained,
    array_of,
    as_bytes,
    state_in,
    untrained_in,
)
from cednode.torch.bits import fingerprint, storable
from cednode.torch.inventory import Inventory, without_wrappers

log = logging.getLogger(__name__)


def describe(
    inventory: Inventory,
    trained: Sequence[str],
    untrained: Mapping[str, torch.Tensor],
    fingerprints: Mapping[str, int],
) -> dict[str, Any]:
    """Arrays of bytes. Of a frozen parameter that `untrained` lacks, they have the fingerprint."""
    parameters, arrays, listed = inventory.parameters, {}, []
    for name, tensor in untrained.items():
        home, array = inventory.homes.get(name), storable(tensor)
        if home or name in parameters:
            key = (FROZEN if not home else BUFFER if home.is_persistent else CACHE) + name
            arrays[key] = array.reshape(-1).view(np.uint8)
            listed.append(Untrained(key, inventory.aliases(name), [*array.shape], array.dtype.str))
    for name, known in fingerprints.items():
        if name in parameters and name not in untrained:
            shape = [*parameters[name].shape]
            listed.append(Untrained(FROZEN + name, inventory.aliases(name), shape, "", known))
    shapes = [[inventory.aliases(name), [*parameters[name].shape]] for name in trained]
    types = {
        alias: str(own.dtype).removeprefix("torch.")
        for name in (*trained, *untrained)
        if (own := inventory[name]) is not None and own.dtype in (torch.bfloat16, torch.float16)
        for alias in inventory.aliases(name)
    }
    arrays |= {TYPES: as_bytes(types)} if types else {}
    return arrays | {TENSORS: as_bytes(shapes), UNTRAINED: as_bytes(listed)}


def untrained_tensors(described: Mapping[str, Any]) -> dict[str, torch.Tensor]:
    """What `describe` was given."""
    return {
        each.array.partition(".")[2]: torch.from_numpy(array_of(each, described).copy())
        for each in untrained_in(described)
        if each.dtype
    }


def load(model: torch.nn.Module, path: PathLike) -> None:
    """Gives a module the weights and the buffers in a model file of `attach`.

    The file leaves out a large frozen base that has not changed. That must be in the module.
    """
    arrays, inventory = load_model(Path(path)), Inventory(model)
    try:
        state = state_in(arrays)
        frozen = [each for each in untrained_in(arrays) if each.array.startswith(FROZEN)]
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None
    known = inventory.by_alias()

    def own_name(alias: str) -> str:
        return known.get(alias) or known.get(without_wrappers(alias), "")

    optional, found = {alias for each in frozen for alias in each.names}, {}
    for alias, array in state.items():
        name, values = own_name(alias), torch.from_numpy(np.require(array, None, "W"))
        if (own := inventory[name]) is not None and own.numel() == array.size:
            found[name] = values.view(own.shape)
        elif name in inventory.homes and UNTRAINED in arrays:  # a buffer may change its shape
            found[name] = values
        elif name or alias not in optional:
            raise BadInput(
                f"{path} is of another module: its {alias} has {array.size:,} numbers, and this "
                f"one has {'no such tensor' if own is None else format(own.numel(), ',')}"
            )
    for name, values in found.items():
        inventory.put(name, values)
    left_out = {
        own_name(a): each.fingerprint for each in frozen if not each.dtype for a in each.names
    }
    if other := [n for n, known in left_out.items() if n and fingerprint(inventory[n]) != known]:
        log.warning(
            "%s was trained beside other frozen parameters than this module has, and does not hold "
            "them: %s. Load the base that the script had",
            path,
            listing(other, 3),
        )
