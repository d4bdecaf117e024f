"""Values of 4 or 8 bits: a sign, and zero or one of several geometrically spaced magnitudes.

Each block of values has its own top level and ratio, so that its levels just span its magnitudes.
Those that Top-k keeps lie close together, and are thus rounded finely.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cednode import kernel
from cednode.compress.values import LARGEST, Values, require_sendable
from cednode.errors import Malformed
from cednode.vectors import Indices, Vector

LEVEL_BITS = {"4bit": 4, "8bit": 8}

_BLOCK = 256
_HEADER = np.dtype([("top", "<u2"), ("ratio", "u1")])
_DROPPED = 47  # bits of a float64 that a top level lacks
_RATIO_STEPS = {4: 512, 8: 4096}  # ratio number r stands for 1 − r/steps
# With 4 bits, a value may be off by a third, and 255 values under 1/125 of the top become zero.
_FIDELITY = {4: 0.87, 8: 0.998}


class LevelCode(Values):
    def __init__(self, name: str) -> None:
        self.bits = LEVEL_BITS[name]
        self.fidelity = _FIDELITY[self.bits]
        self._sign = 1 << self.bits - 1
        self._table = _level_table(self.bits)

    def length(self, count: int) -> int:
        return _HEADER.itemsize * _blocks(count) + -(-count * self.bits // 8)

    def encode(self, values: Vector) -> bytes:
        if kernel.compiled and (data := kernel.compiled.write_levels(values, self._table.ravel())):
            return bytes(data)
        require_sendable(float(np.abs(values).max()))
        headers, levels = self._quantize(values)
        codes = (levels + self._sign * (values < 0)).astype(np.uint8)
        if self.bits == 4:
            codes = np.append(codes, np.zeros(len(codes) % 2, np.uint8))
            codes = (codes[::2] | codes[1::2] << 4).astype(np.uint8)
        return headers.tobytes() + codes.tobytes()

    def decode(self, data: bytes, count: int) -> Vector:
        if kernel.compiled:
            values = np.empty(count)
            if kernel.compiled.read_levels(data, self._table.ravel(), values):
                return values
        headers = np.frombuffer(data, _HEADER, _blocks(count))
        if not _tops(headers).max() <= LARGEST:
            raise Malformed("a value is not finite or out of range")
        codes = np.frombuffer(data, np.uint8, self.length(count) - headers.nbytes, headers.nbytes)
        if self.bits == 4:
            codes = np.stack([codes & 15, codes >> 4], axis=1).ravel()[:count]
        magnitudes = self._magnitudes(headers, (codes % self._sign).astype(np.intp))
        return np.where(codes >= self._sign, -magnitudes, magnitudes)

    def rounded(self, values: Vector) -> Vector:
        rounded: Vector = np.copysign(self._magnitudes(*self._quantize(values)), values)
        return rounded

    def _quantize(self, values: Vector) -> tuple[NDArray[np.void], Indices]:
        """Each block's header, and the nearest level of each value, along the last axis."""
        magnitudes, count = np.abs(values, dtype=np.float64), values.shape[-1]
        starts, table = np.arange(0, count, _BLOCK), self._table
        largest = np.maximum.reduceat(magnitudes, starts, axis=-1)
        headers = np.empty(largest.shape, _HEADER)
        headers["top"] = (largest.view(np.uint64) + (1 << _DROPPED) - 1) >> _DROPPED
        shares = magnitudes / _each(np.where(largest, _tops(headers), 1.0), count)
        least = np.minimum.reduceat(np.where(shares, shares, 1.0), starts, axis=-1)
        headers["ratio"] = np.searchsorted(-table[:-1, 1], -least)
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


@cache
def _level_table(bits: int) -> Vector:
    """A row for each ratio, rising from 0 to 1. Unlike a power, a product is the same anywhere."""
    table = np.ones((256, 1 << bits - 1))
    table[:, 1:] -= np.arange(256)[:, None] / _RATIO_STEPS[bits]
    table[:, -1] = 0
    return np.ascontiguousarray(table.cumprod(axis=1)[:, ::-1])


def _blocks(count: int) -> int:
    return -(-count // _BLOCK)


def _tops(headers: NDArray[np.void]) -> Vector:
    return (headers["top"].astype(np.uint64) << _DROPPED).view(np.float64)


def _each(of_blocks: NDArray[Any], count: int) -> NDArray[Any]:
    """The entry of each value's block."""
    return of_blocks.repeat(min(count, _BLOCK), axis=-1)[..., :count]
