"""Values of 2, 4 or 8 bits: a sign, and one of several geometrically spaced magnitudes.

Each block of values has its own top level and ratio. With 4 or 8 bits, the levels are zero and
those that just span its magnitudes. With 2, they are the means of its larger and its smaller ones.
The magnitudes that Top-k keeps lie close together, and are thus rounded finely.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cednode import kernel
from cednode.compress.bits import pack, packed_length, unpack
from cednode.compress.values import LARGEST, Values, require_sendable
from cednode.errors import Malformed
from cednode.vectors import Indices, Vector, fleeting

LEVEL_BITS = {"2bit": 2, "4bit": 4, "8bit": 8}

_BLOCK = 256
_HEADER = np.dtype([("top", "<u2"), ("ratio", "u1")])
_DROPPED = 47  # bits of a float64 that a top level lacks
_RATIO_STEPS = {2: 255, 4: 512, 8: 4096}  # ratio number r stands for 1 − r/steps
# With 4 bits, a value may be off by a third, and 255 values under 1/125 of the top become zero.
# With 2, the worst magnitudes are √i − √(i − 1), whose squares sum to under 2.5.
FIDELITY = {2: 0.4, 4: 0.87, 8: 0.998}


class LevelCode(Values):
    def __init__(self, name: str) -> None:
        self.bits = LEVEL_BITS[name]
        self.fidelity = FIDELITY[self.bits]
        self._sign = 1 << self.bits - 1
        self._table = _level_table(self.bits)

    def length(self, count: int) -> int:
        return _HEADER.itemsize * _blocks(count) + packed_length(count, self.bits)

    def encode(self, values: Vector) -> bytes:
        if kernel.compiled and (data := kernel.compiled.write_levels(values, self._table.ravel())):
            return bytes(data)
        require_sendable(float(np.abs(values).max()))
        headers, levels = self._quantize(values)
        return headers.tobytes() + pack(levels + self._sign * (values < 0), self.bits)

    def decode(self, data: bytes, count: int) -> Vector:
        if kernel.compiled:
            values = fleeting(count)
            if kernel.compiled.read_levels(data, self._table.ravel(), values):
                return values
        headers = np.frombuffer(data, _HEADER, _blocks(count))
        if not _tops(headers).max() <= LARGEST:
            raise Malformed("a value is not finite or out of range")
        codes = unpack(data[headers.nbytes :], count, self.bits)
        magnitudes = self._magnitudes(headers, codes % self._sign)
        return np.where(codes >= self._sign, -magnitudes, magnitudes)

    def rounded(self, values: Vector) -> Vector:
        rounded: Vector = np.copysign(self._magnitudes(*self._quantize(values)), values)
        return rounded

    def _quantize(self, values: Vector) -> tuple[NDArray[np.void], Indices]:
        """Each block's header, and the nearest level of each value, along the last axis."""
        magnitudes, count = np.abs(values, dtype=np.float64), values.shape[-1]
        table = self._table
        headers = _two_means(magnitudes) if self.bits == 2 else _spanning(magnitudes, table)
        shares = magnitudes / _each(_nonzero(_tops(headers)), count)
        first = _each(headers["ratio"].astype(np.intp) * self._sign, count)
        places, flat, stride = first.copy(), table.ravel(), self._sign
        while stride := stride // 2:
            places += stride * (2 * shares >= flat[places + stride - 1] + flat[places + stride])
        return headers, places - first

    def _magnitudes(self, headers: NDArray[np.void], levels: Indices) -> Vector:
        count = levels.shape[-1]
        magnitudes: Vector = self._table[_each(headers["ratio"], count), levels]
        magnitudes *= _each(_tops(headers), count)
        return magnitudes


def _spanning(magnitudes: Vector, table: Vector) -> NDArray[np.void]:
    starts = np.arange(0, count := magnitudes.shape[-1], _BLOCK)
    largest = np.maximum.reduceat(magnitudes, starts, axis=-1)
    headers = np.empty(largest.shape, _HEADER)
    headers["top"] = (largest.view(np.uint64) + (1 << _DROPPED) - 1) >> _DROPPED
    shares = magnitudes / _each(_nonzero(_tops(headers)), count)
    least = np.minimum.reduceat(_nonzero(shares), starts, axis=-1)
    headers["ratio"] = np.searchsorted(-table[:-1, 1], -least)
    return headers


def _two_means(magnitudes: Vector) -> NDArray[np.void]:
    """Of all ways to part a block into larger and smaller ones, that with the least error."""
    *batch, count = magnitudes.shape
    blocks, width = _blocks(count), min(count, _BLOCK)
    padded = np.zeros((*batch, blocks * width))
    padded[..., :count] = magnitudes
    falling = np.sort(padded.reshape(-1, blocks, width))[..., ::-1]
    largest = _nonzero(falling[..., :1])
    sums, larger = (falling / largest).cumsum(-1), np.arange(1, width + 1)
    smaller = np.minimum(count - width * np.arange(blocks), width)[:, None] - larger
    rest = sums[..., -1:] - sums
    high, low = sums / larger, rest / np.maximum(smaller, 1)
    best = (high * sums + low * rest).argmax(-1, keepdims=True)
    high, low = (np.take_along_axis(each, best, -1) for each in (high, low))
    headers = np.empty(best.shape, _HEADER)
    headers["top"] = ((high * largest).view(np.uint64) + (1 << _DROPPED - 1)) >> _DROPPED
    headers["ratio"] = np.rint(_RATIO_STEPS[2] * (1 - low / _nonzero(high)))
    return headers.reshape(*batch, blocks)


def _nonzero(numbers: Vector) -> Vector:
    return np.where(numbers, numbers, 1.0)


@cache
def _level_table(bits: int) -> Vector:
    """A row for each ratio, rising to 1. Unlike a power, a product is the same anywhere."""
    table = np.ones((256, 1 << bits - 1))
    table[:, 1:] -= np.arange(256)[:, None] / _RATIO_STEPS[bits]
    if bits > 2:
        table[:, -1] = 0
    return np.ascontiguousarray(table.cumprod(axis=1)[:, ::-1])


def _blocks(count: int) -> int:
    return -(-count // _BLOCK)


def _tops(headers: NDArray[np.void]) -> Vector:
    return (headers["top"].astype(np.uint64) << _DROPPED).view(np.float64)


def _each(of_blocks: NDArray[Any], count: int) -> NDArray[Any]:
    """The entry of each value's block."""
    return of_blocks.repeat(min(count, _BLOCK), axis=-1)[..., :count]
