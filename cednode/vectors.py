"""The array types that all layers share."""

import math
from collections.abc import Iterator
from hashlib import blake2b
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cednode import kernel

Vector = NDArray[np.floating[Any]]
Indices = NDArray[np.intp]

# Dense passes work on this many entries at a time, so that temporaries stay in the L2 cache.
BLOCK = 16384


def blocks(size: int) -> Iterator[slice]:
    return (slice(start, start + BLOCK) for start in range(0, size, BLOCK))


def norm(vector: Vector) -> float:
    """Its last bits depend on the machine, so no result may."""
    if kernel.compiled and (length := kernel.compiled.short_norm(vector)) is not None:
        return cast(float, length)
    numbers = vector if vector.dtype.char in "fd" else vector.astype(np.float64)
    return math.sqrt(numbers.dot(numbers))


def length_of(array: Vector) -> float:
    """Without BLAS and its threads, and without overflow in float32."""
    return math.sqrt(np.einsum("i,i", array.ravel(), array.ravel(), dtype=np.float64))


def little_endian(vector: Vector) -> Vector:
    return np.ascontiguousarray(vector, vector.dtype.newbyteorder("<"))


def digest(vector: Vector) -> str:
    return blake2b(little_endian(vector).data, digest_size=16).hexdigest()


class Update(NamedTuple):
    """A vector given by some of its entries, or by all of them if `indices` is None.

    Entries with the same index add up.
    """

    indices: Indices | None
    values: Vector  # float64

    def add_to(self, target: Vector, factor: float) -> None:
        """target += factor · self"""
        if kernel.compiled and kernel.compiled.add_at(target, self.indices, self.values, factor):
            return
        if self.indices is not None:
            # ufunc.at is fast only when the two types agree.
            change = (factor * self.values).astype(target.dtype, copy=False)
            np.add.at(target, self.indices, change)
        elif target.size <= BLOCK:
            target += factor * self.values
        else:
            for block in blocks(target.size):
                target[block] += factor * self.values[block]

    def dense(self, size: int) -> Vector:
        if self.indices is None:
            return self.values
        return np.bincount(self.indices, self.values, size).astype(np.float64, copy=False)


def as_model(values: ArrayLike) -> Vector:
    """A flat, finite copy. float32 stays float32, and all else becomes float64."""
    array = np.asarray(values)
    if array.ndim != 1 or not array.size or array.dtype.kind not in "iuf":
        raise ValueError(
            f"a model is a flat vector of numbers, not {array.dtype}{list(array.shape)}"
        )
    if not np.isfinite(array).all():
        raise ValueError("a model must start with finite numbers")
    return array.astype(np.float32 if array.dtype == np.float32 else np.float64)
