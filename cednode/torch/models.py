"""Between a module and a model file."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import torch

from cednode.errors import BadInput
from cednode.library.session import PathLike
from cednode.problems.model_file import load_model
from cednode.results.tensors import BUFFER, TENSORS


def describe_tensors(model: torch.nn.Module, trained: Sequence[torch.Tensor]) -> Any:
    """A tied tensor has several names, and one outside the model has none."""
    names: dict[int, list[str]] = {}
    for name, p in model.named_parameters(remove_duplicate=False):
        names.setdefault(id(p), []).append(name)
    listed = [[names.get(id(p), []), [*p.shape]] for p in trained]
    return np.frombuffer(json.dumps(listed).encode(), np.uint8)


def describe_buffers(buffers: Mapping[str, torch.Tensor]) -> dict[str, Any]:
    def flat(buffer: torch.Tensor) -> Any:
        is_short = buffer.is_floating_point() and buffer.element_size() <= 4
        return (
            buffer.to_dense()
            .to("cpu", torch.float32 if is_short else torch.float64)
            .numpy()
            .ravel()
        )

    return {BUFFER + name: flat(buffer) for name, buffer in buffers.items()}


def load(model: torch.nn.Module, path: PathLike) -> None:
    """Gives a module the trained weights and the buffers in a model file of `attach`.

    Its frozen parameters stay as they are.
    """
    arrays, state, start = load_model(Path(path)), model.state_dict(), 0
    if TENSORS not in arrays:
        raise BadInput(f"{path} names no tensors, so it is not from a script under `attach`")
    found = {n.removeprefix(BUFFER): a for n, a in arrays.items() if n.startswith(BUFFER)}
    try:
        tensors = msgspec.json.decode(str(arrays[TENSORS]), type=list[tuple[list[str], list[int]]])
    except msgspec.DecodeError as error:
        raise BadInput(f"{path}: the model is damaged: {error}") from None
    for names, shape in tensors:
        part = arrays["x"][start : (start := start + math.prod(shape))]
        found |= dict.fromkeys(names, part)
    for name, array in found.items():
        if name not in state or state[name].numel() != array.size:
            own = f"{state[name].numel():,}" if name in state else "no such tensor"
            raise BadInput(
                f"{path} is of another module: its {name} has {array.size:,} numbers, "
                f"and this one has {own}"
            )
    for name, array in found.items():
        state[name].copy_(torch.from_numpy(array).view(state[name].shape))
