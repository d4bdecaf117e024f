"""Floating-point values that share one power-of-two scale.

Plain fp16 underflows near an optimum and overflows on large models. With the largest value scaled
to the top of fp16's range, the relative error is 2⁻¹¹ at every size.
"""

import math
import struct
from abc import ABC, abstractmethod

import numpy as np

from cednode import kernel
from cednode.errors import Diverged, Malformed
from cednode.vectors import Vector, fleeting

VALUE_TYPES = {"fp16": "<f2", "fp32": "<f4", "fp64": "<f8"}

# Up to this many entries, plain Python beats the fixed cost of NumPy's calls.
FEW = 32

# Below float32's range by a margin, so that adding messages to a model cannot overflow.
_MAX_EXPONENT = 100
LARGEST = 2.0**_MAX_EXPONENT
# Scaled values stay below 2¹⁵, which leaves room to round up without reaching fp16's infinity.
_TOP = 15


def require_sendable(magnitude: float) -> None:
    if not magnitude < LARGEST:
        raise Diverged(f"an update reached {magnitude:.3g}")


class Values(ABC):
    """How a message carries real numbers."""

    bits: int
    fidelity = 1.0  # rounding keeps at least this share of ‖v‖², as near as matters

    @abstractmethod
    def length(self, count: int) -> int: ...

    @abstractmethod
    def encode(self, values: Vector) -> bytes: ...

    @abstractmethod
    def decode(self, data: bytes, count: int) -> Vector:
        """Reads `count` values from the start of `data`."""

    @abstractmethod
    def rounded(self, values: Vector) -> Vector:
        """What encoding and decoding would make of each vector along the last axis."""


class ValueCode(Values):
    def __init__(self, name: str) -> None:
        self._dtype = np.dtype(VALUE_TYPES[name])
        self.bits = 8 * self._dtype.itemsize

    def length(self, count: int) -> int:
        return 2 + count * self._dtype.itemsize

    def encode(self, values: Vector) -> bytes:
        if self.bits == 16 and kernel.compiled and (data := kernel.compiled.write_halves(values)):
            return bytes(data)
        if len(values) <= FEW:
            return self._encode_few(values.tolist())
        largest = float(np.abs(values).max())
        require_sendable(largest)
        exponent = math.frexp(largest)[1]
        scaled = np.ldexp(values, _TOP - exponent).astype(self._dtype)
        return exponent.to_bytes(2, "little", signed=True) + scaled.tobytes()

    def decode(self, data: bytes, count: int) -> Vector:
        if self.bits == 16 and kernel.compiled:
            values = fleeting(count)
            if kernel.compiled.read_halves(data, values):
                return values
        if count <= FEW:
            return self._decode_few(data, count)
        exponent = int.from_bytes(data[:2], "little", signed=True)
        with np.errstate(invalid="ignore"):  # a signaling NaN would warn before it is refused
            values = np.frombuffer(data, self._dtype, count, offset=2).astype(np.float64)
            if exponent > _MAX_EXPONENT or not np.abs(values).max() <= 2.0**_TOP:
                raise Malformed("a value is not finite or out of range")
        np.ldexp(values, exponent - _TOP, out=values)
        return values

    def decode_part(self, data: bytes, part: slice) -> Vector:
        """Some neighbors among all the values that `data` holds."""
        width = self._dtype.itemsize
        values = data[2 + width * part.start : 2 + width * part.stop]
        return self.decode(data[:2] + values, len(values) // width)

    def rounded(self, values: Vector) -> Vector:
        shift = _TOP - np.frexp(np.abs(values).max(axis=-1, keepdims=True))[1]
        rounded: Vector = np.ldexp(values, shift).astype(self._dtype).astype(np.float64)
        np.ldexp(rounded, -shift, out=rounded)
        return rounded

    def _encode_few(self, values: list[float]) -> bytes:
        largest = math.nan if math.isnan(sum(values)) else max(map(abs, values))
        require_sendable(largest)
        exponent = math.frexp(largest)[1]
        scaled = [math.ldexp(value, _TOP - exponent) for value in values]
        return struct.pack(f"<h{len(values)}{self._dtype.char}", exponent, *scaled)

    def _decode_few(self, data: bytes, count: int) -> Vector:
        exponent, *scaled = struct.unpack_from(f"<h{count}{self._dtype.char}", data)
        if exponent > _MAX_EXPONENT or math.isnan(sum(scaled)) or max(map(abs, scaled)) > 2**_TOP:
            raise Malformed("a value is not finite or out of range")
        return np.array([math.ldexp(value, exponent - _TOP) for value in scaled])
