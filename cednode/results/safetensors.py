"""Writes a script's tensors in the safetensors format, a block at a time and without PyTorch."""

import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from cednode.errors import BadInput, listing
from cednode.problems.objective import Arrays
from cednode.results.files import replacing
from cednode.results.tensors import TENSORS, state_in, types_in, untrained_in

log = logging.getLogger(__name__)

SAFETENSORS = ".safetensors"

# A file has the longest first, so that every tensor is aligned.
_CODES = {
    "uint64": "U64",
    "int64": "I64",
    "float64": "F64",
    "complex64": "C64",
    "float32": "F32",
    "uint32": "U32",
    "int32": "I32",
    "bfloat16": "BF16",
    "float16": "F16",
    "uint16": "U16",
    "int16": "I16",
    "int8": "I8",
    "uint8": "U8",
    "bool": "BOOL",
}
_BLOCK = 1 << 18  # entries


def save_state_dict(path: Path, arrays: Arrays) -> None:
    """From the arrays of a model.npz."""
    if TENSORS not in arrays:
        raise BadInput(f"{path}: only a script under `attach` has a state_dict; export to .npz")
    save_tensors(path, state_in(arrays), types_in(arrays))
    if base := [name for each in untrained_in(arrays) if not each.dtype for name in each.names]:
        log.warning(
            "%s leaves out the frozen base, which has not changed: %s", path, listing(base, 3)
        )


def save_tensors(path: Path, tensors: Mapping[str, NDArray[Any]], types: Mapping[str, str]) -> None:
    """`types` has those that differ from the array's, such as bfloat16."""
    kinds = {n: types[n] if types.get(n) in _CODES else a.dtype.name for n, a in tensors.items()}
    if unknown := [name for name, kind in kinds.items() if kind not in _CODES]:
        raise BadInput(f"{path}: this format has no {kinds[unknown[0]]}, as {unknown[0]} is")
    names = sorted(tensors, key=lambda name: ([*_CODES].index(kinds[name]), name))
    header: dict[str, object] = {"__metadata__": {"format": "pt"}}
    end = 0
    for name in names:
        array, kind = tensors[name], kinds[name]
        offsets = end, (end := end + array.size * _converted(np.zeros(0), kind).itemsize)
        header[name] = {"dtype": _CODES[kind], "shape": array.shape, "data_offsets": offsets}
    text = msgspec.json.encode(header)
    text += b" " * (-len(text) % 8)
    with replacing(path) as file:
        file.write(len(text).to_bytes(8, "little") + text)
        for name in names:
            file.writelines(_blocks(tensors[name], kinds[name]))


def _blocks(array: NDArray[Any], kind: str) -> Iterator[bytes]:
    flat = array.reshape(-1)
    for start in range(0, flat.size, _BLOCK):
        yield _converted(flat[start : start + _BLOCK], kind).tobytes()


def _converted(values: NDArray[Any], kind: str) -> NDArray[Any]:
    if kind != "bfloat16":
        return values.astype(np.dtype(kind).newbyteorder("<"), copy=False)
    # The upper half of a float32, rounded to the nearest and to an even one, as PyTorch does
    bits = values.astype(np.float32).view(np.uint32)
    rounded = (bits + (0x7FFF + (bits >> 16 & 1))) >> 16
    return np.where(np.isnan(values), 0x7FC0, rounded).astype("<u2")
