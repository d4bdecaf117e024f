"""Small unsigned integers, packed end to end with the least significant bit first."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cednode.vectors import Indices


def packed_length(count: int, width: int) -> int:
    return (count * width + 7) // 8


def pack(numbers: NDArray[np.integer[Any]], width: int) -> bytes:
    """The low `width` bits of each number."""
    narrow = numbers.astype(np.min_scalar_type((1 << width) - 1))
    bits = np.empty((len(numbers), width), np.uint8)
    for place in range(width):
        bits[:, place] = (narrow >> place) & 1
    return np.packbits(bits, bitorder="little").tobytes()


def unpack(data: bytes, count: int, width: int) -> Indices:
    bits = np.unpackbits(np.frombuffer(data, np.uint8), count=count * width, bitorder="little")
    numbers = np.zeros(count, np.min_scalar_type((1 << width) - 1))
    for place in range(width):
        numbers += bits[place::width] * numbers.dtype.type(1 << place)
    return numbers.astype(np.intp)
