"""The array types that all layers share.

A script's model may lie on a device. Its vectors then follow NumPy's protocols without being
`ndarray`s: make one beside them with `like=`, and fetch one with `np.asarray`.
"""

import math
from collections.abc import Iterator
from hashlib import blake2b
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from cednode import kernel

Vector = NDArray[np.floating[Any]]
Indices = NDArray[np.intp]

# Dense passes work on this many entries at a time, so that temporaries stay in the L2 cache.
BLOCK = 16384
DEVICE_BLOCK = 1 << 24  # there, starting a pass costs as much as millions of entries do
LARGE = 1 << 20  # entries, from which a copy of the model is worth some trouble to avoid

_SAMPLED = 1 << 16
_MAPPED = 33 << 20  # bytes; glibc keeps a smaller block that is freed, for that thread alone


def blocks(size: int, length: int = BLOCK) -> Iterator[slice]:
    return (slice(start, start + length) for start in range(0, size, length))


def is_on_host(vector: Vector) -> bool:
    return isinstance(vector, np.ndarray)


def blocks_of(vector: Vector) -> Iterator[slice]:
    return blocks(vector.size, _block_for(vector))


def _block_for(vector: Vector) -> int:
    return BLOCK if is_on_host(vector[:0]) else DEVICE_BLOCK


def fleeting(count: int, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """As `np.empty`, for a message's entries. If they are many, the system gets the pages back."""
    if count < LARGE // 8:
        return np.empty(count, dtype)
    return np.empty(max(count, _MAPPED // np.dtype(dtype).itemsize), dtype)[:count]


def entries_at(vector: NDArray[Any], indices: Indices) -> NDArray[Any]:
    """On the host."""
    if indices.size <= BLOCK:
        return np.asarray(vector[indices])
    entries = fleeting(indices.size, vector[:0].dtype)
    for block in blocks(indices.size, _block_for(vector)):
        entries[block] = vector[indices[block]]
    return entries


def sample_of(vector: Vector) -> Vector:
    """Stands for a large vector in an estimate. An odd stride meets each column of a layer."""
    return vector[:: (vector.size // _SAMPLED) | 1]


class Difference:
    """Of two vectors, worked out only where it is read."""

    def __init__(self, one: Vector, other: Vector) -> None:
        self._one, self._other, self.size = one, other, one.size

    def __getitem__(self, where: slice | Indices) -> Vector:
        return self._one[where] - self._other[where]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Vector:
        return np.asarray(self[:], dtype)


def difference(one: Vector, other: Vector) -> Vector:
    """Of large ones, it offers only `size`, indexing and `np.asarray`."""
    return one - other if one.size < LARGE else cast(Vector, Difference(one, other))


def distance(one: Vector, other: Vector) -> float:
    if one.size < LARGE:
        return norm(one - other)
    return math.hypot(*(norm(one[block] - other[block]) for block in blocks_of(one)))


def norm(vector: Vector) -> float:
    """Its last bits depend on the machine, so no result may."""
    if kernel.compiled and (length := kernel.compiled.short_norm(vector)) is not None:
        return cast(float, length)
    numbers = vector if vector.dtype.char in "fd" else vector.astype(np.float64)
    return math.sqrt(numbers.dot(numbers))


def length_of(array: Vector) -> float:
    """Without BLAS and its threads, and without overflow in float32."""
    if not is_on_host(array):
        return norm(array.ravel().astype(np.float64))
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
            for block in blocks_of(target):
                target[block] += factor * self.values[block]

    def beside(self, vector: Vector) -> "Update":
        """On that vector's device, so that it is moved there only once."""
        if is_on_host(vector):
            return self
        indices = None if self.indices is None else np.asarray(self.indices, like=vector)
        return Update(indices, np.asarray(self.values, like=vector))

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
