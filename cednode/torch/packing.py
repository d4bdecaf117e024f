"""State dictionaries as MessagePack and raw bytes, so that a checkpoint needs no pickle."""

from collections import Counter, deque
from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np
import torch

from cednode.errors import BadInput
from cednode.torch.homes import home_for

_TREE = "tree"
_PLAIN = (type(None), bool, float, str, bytes)
_UNCHANGING = {*_PLAIN, int}
_SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple, "set": set}
# NumPy parses the name of a type as Python.
_DAMAGE = (
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    RuntimeError,
    OverflowError,
    SyntaxError,
)
_UNSTORED = object()  # such as a function; the live object's own value takes its place


def freeze(value: Any) -> Any:
    """A copy that later steps cannot change. It shares what `pack` would not store."""
    if (kind := type(value)) in _UNCHANGING:
        return value
    if kind in _SEQUENCES.values():
        return kind([each if type(each) in _UNCHANGING else freeze(each) for each in value])
    if kind is dict or (isinstance(value, Mapping) and not isinstance(value, Counter)):
        return {k: each if type(each) in _UNCHANGING else freeze(each) for k, each in value.items()}
    if isinstance(value, torch.Tensor):
        return value.detach().clone()
    if isinstance(value, np.ndarray | Counter):
        return value.copy()
    return deque(map(freeze, value), value.maxlen) if isinstance(value, deque) else value


def pack(state: Any) -> dict[str, Any]:
    """Arrays of bytes. Those of a tensor on the CPU or a GPU are its own memory."""
    arrays: dict[str, Any] = {}

    def keep(array: Any) -> str:
        arrays[name := str(len(arrays))] = array
        return name

    def describe(value: Any) -> Any:
        if isinstance(value, np.generic):
            return ["scalar", value.dtype.str, value.tobytes()]
        if isinstance(value, _PLAIN) or (isinstance(value, int) and value.bit_length() < 64):
            return value
        if isinstance(value, int):
            return ["int", hex(value)]
        if isinstance(value, torch.Tensor):
            home = home_for([value])
            dense = value.detach().to_dense().to(home.device).contiguous().view(-1)
            has_bytes = dense.numel()
            name = keep(
                home.vector(dense.view(torch.uint8)) if has_bytes else np.empty(0, np.uint8)
            )
            return ["tensor", str(value.dtype).removeprefix("torch."), value.shape[:], name]
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return ["array", value.dtype.str, value.shape, value.tobytes()]
        if isinstance(value, Mapping):
            pairs = [[describe(key), describe(each)] for key, each in list(value.items())]
            return ["counter" if isinstance(value, Counter) else "dict", pairs]
        if isinstance(value, deque):
            return ["deque", list(map(describe, value)), value.maxlen]
        for kind, sequence in _SEQUENCES.items():
            if isinstance(value, sequence):
                return [kind, list(map(describe, value))]
        return ["unstored"]

    tree = np.frombuffer(msgspec.msgpack.encode(describe(state), enc_hook=list), np.uint8)
    return arrays | {_TREE: tree}


def unpack(arrays: Mapping[str, Any]) -> Any:
    """Pass a part of it through `filled_from` before loading it."""

    def build(node: Any) -> Any:
        match node:
            case ["scalar", str(dtype), bytes(data)]:
                return np.frombuffer(data, dtype)[0]
            case ["int", str(digits)]:
                return int(digits, 16)
            case ["tensor", str(dtype), list(shape), str(name)]:
                data = torch.from_numpy(np.array(arrays[name]))
                if not data.numel():
                    return torch.empty(0, dtype=getattr(torch, dtype), device="cpu").view(shape)
                return data.view(getattr(torch, dtype)).view(shape)
            case ["array", str(dtype), list(shape), bytes(data)]:
                return np.frombuffer(data, dtype).reshape(shape).copy()
            case ["dict" | "counter" as kind, list(pairs)]:
                mapping = {build(key): build(each) for key, each in pairs}
                return Counter(mapping) if kind == "counter" else mapping
            case ["deque", list(items), most]:
                return deque(map(build, items), most)
            case [str(kind), list(items)]:
                return _SEQUENCES[kind](map(build, items))
            case list():
                return _UNSTORED
        return node

    try:
        return build(msgspec.msgpack.decode(arrays[_TREE].tobytes()))
    except _DAMAGE as error:
        raise BadInput(f"the script's state in the checkpoint cannot be read: {error!r}") from None


def filled_from(live: Any, stored: Any) -> Any:
    """`stored`, with the `live` state's value wherever one could not be stored."""
    if stored is _UNSTORED:
        return live
    if type(stored) is dict:
        live = live if isinstance(live, Mapping) else {}
        return {
            key: filled_from(live.get(key), each)
            for key, each in stored.items()
            if key is not _UNSTORED and (each is not _UNSTORED or key in live)
        }
    if type(stored) in (list, tuple):
        is_alike = isinstance(live, list | tuple) and len(live) == len(stored)
        return type(stored)(map(filled_from, live if is_alike else [None] * len(stored), stored))
    return stored
