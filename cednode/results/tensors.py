"""What a model file holds of a script under `attach`, beside x. This needs no PyTorch."""

import math
from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from cednode.errors import BadInput
from cednode.problems.objective import Arrays

TENSORS = "tensors"  # JSON: each trained tensor's names and shape, in the order of x
UNTRAINED = "untrained"  # JSON: an `Untrained` for each of the others
TYPES = "types"  # JSON: by name, the types such as bfloat16 that the arrays do not have
ADAPTER = "adapter"  # JSON: an `Adapter`, if the model has one
# These start the names of flat arrays. A checkpoint has their bytes, and alone has caches.
BUFFER, FROZEN, CACHE = "buffer.", "frozen.", "cache."


class Untrained(msgspec.Struct, omit_defaults=True):
    array: str
    names: list[str]
    shape: list[int]
    dtype: str = ""  # empty if the array is left out, as of a large base that has not changed
    fingerprint: int = 0  # of that base


class Adapter(msgspec.Struct, omit_defaults=True):
    """Of PEFT."""

    config: dict[str, Any] = {}
    names: dict[str, str] = {}  # of its tensors, by their keys in PEFT's file
    obstacle: str = ""  # why it cannot be exported


def as_bytes(value: object) -> NDArray[np.uint8]:
    return np.frombuffer(msgspec.json.encode(value), np.uint8)


def named_tensors(packed: Mapping[str, Any]) -> Arrays:
    """Takes a script's part of a checkpoint."""
    found = {name: array for name, array in packed.items() if name.startswith(BUFFER)}
    texts = (key for key in (TENSORS, UNTRAINED, TYPES, ADAPTER) if key in packed)
    found |= {key: packed[key].tobytes().decode() for key in texts}
    if UNTRAINED in packed:
        listed = [each for each in untrained_in(found) if not each.array.startswith(CACHE)]
        found |= {each.array: array_of(each, packed).ravel() for each in listed if each.dtype}
        found[UNTRAINED] = msgspec.json.encode(listed).decode()
    return found


def untrained_in(arrays: Mapping[str, Any]) -> list[Untrained]:
    """A file without that list has only buffers, and not their shapes."""
    if UNTRAINED not in arrays:
        buffers = {key: array for key, array in arrays.items() if key.startswith(BUFFER)}
        return [
            Untrained(key, [key.removeprefix(BUFFER)], [-1], array.dtype.str)
            for key, array in buffers.items()
        ]
    listed: list[Untrained] = _decode(arrays[UNTRAINED], list[Untrained])
    return listed


def trained_in(arrays: Mapping[str, Any]) -> list[tuple[list[str], list[int]]]:
    if TENSORS not in arrays:
        raise BadInput("the model names no tensors, so it is not from a script under `attach`")
    listed: list[tuple[list[str], list[int]]] = _decode(
        arrays[TENSORS], list[tuple[list[str], list[int]]]
    )
    return listed


def types_in(arrays: Mapping[str, Any]) -> dict[str, str]:
    return _decode(arrays[TYPES], dict[str, str]) if TYPES in arrays else {}


def adapter_in(arrays: Mapping[str, Any]) -> Adapter | None:
    return _decode(arrays[ADAPTER], Adapter) if ADAPTER in arrays else None


def array_of(tensor: Untrained, arrays: Mapping[str, Any]) -> NDArray[Any]:
    try:
        array: NDArray[Any] = arrays[tensor.array].view(tensor.dtype).reshape(tensor.shape)
    except (LookupError, TypeError, ValueError, SyntaxError) as error:
        raise BadInput(f"the model is damaged at {tensor.array!r}: {error}") from None
    return array


def state_in(arrays: Mapping[str, Any]) -> dict[str, NDArray[Any]]:
    """A model file's tensors, under each of their keys in a `state_dict`."""
    trained = trained_in(arrays)
    sizes = [math.prod(map(abs, shape)) for _, shape in trained]
    if sum(sizes) != arrays["x"].size:
        raise BadInput("the model is damaged: x has another size than its tensors")
    state: dict[str, NDArray[Any]] = {}
    for (names, shape), part in zip(trained, np.split(arrays["x"], np.cumsum(sizes)), strict=False):
        state |= dict.fromkeys(names, part.reshape(shape))
    for each in untrained_in(arrays):
        state |= dict.fromkeys(each.names, array_of(each, arrays)) if each.dtype else {}
    return state


def _decode(text: Any, kind: Any) -> Any:
    is_packed = isinstance(text, np.ndarray) and text.dtype == np.uint8
    try:
        return msgspec.json.decode(text.tobytes() if is_packed else str(text), type=kind)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise BadInput(f"the model is damaged: {error}") from None
