"""Elias–Fano coding of k increasing indices below n, in about 2 + log₂(n/k) bits each.

The low bits of each index are packed as they are. The high part h of the i-th index sets bit h + i
of a bitmap, which follows at the next whole byte.

That wastes up to a bit an index at large shares, since the code has room for repeats. `by_gaps`
removes it by coding index − i, the sum of the gaps so far. Above a half, the indices that are left
out are coded instead. The shortest of the three is within 11% of the entropy.
"""

import numpy as np

from cednode import kernel
from cednode.compress.bits import pack, packed_length, unpack
from cednode.compress.values import FEW
from cednode.errors import Malformed
from cednode.vectors import Indices, fleeting

_LEAST_SAVED = 4  # bytes


class IndexCode:
    def __init__(self, size: int, count: int, by_gaps: bool = False) -> None:
        self._size = size
        self._count = count
        self.by_gaps = by_gaps
        largest = size - count if by_gaps else size - 1
        self.low_bits = max(0, ((largest if by_gaps else size) // count).bit_length() - 1)
        self._low_bytes = packed_length(count, self.low_bits)
        self._bitmap_bytes = packed_length(count + (largest >> self.low_bits), 1)
        self.length = self._low_bytes + self._bitmap_bytes

    def encode(self, indices: Indices) -> bytes:
        if kernel.compiled and (
            data := kernel.compiled.write_indices(indices, self.low_bits, self.length, self.by_gaps)
        ):
            return bytes(data)
        return self._encode_few(indices) if self._count <= FEW else self._encode_many(indices)

    def decode(self, data: bytes) -> Indices:
        indices = fleeting(self._count, np.intp)
        if kernel.compiled and kernel.compiled.read_indices(
            data, self.low_bits, indices, self._size, self.by_gaps
        ):
            return indices
        indices = self._decode_few(data) if self._count <= FEW else self._decode_many(data)
        if indices[-1] >= self._size:
            raise Malformed(f"index {indices[-1]} is out of range for {self._size} parameters")
        return indices

    def _encode_many(self, indices: Indices) -> bytes:
        bitmap = np.zeros(8 * self._bitmap_bytes, np.uint8)
        places = np.arange(self._count)
        numbers = indices - places if self.by_gaps else indices
        bitmap[(numbers >> self.low_bits) + places] = 1
        return pack(numbers, self.low_bits) + np.packbits(bitmap, bitorder="little").tobytes()

    def _decode_many(self, data: bytes) -> Indices:
        bitmap = np.frombuffer(data, np.uint8, offset=self._low_bytes)
        indices = np.flatnonzero(np.unpackbits(bitmap, bitorder="little").view(np.bool_))
        self._require_count(len(indices))
        indices -= (places := np.arange(self._count))
        indices <<= self.low_bits
        indices |= unpack(data, self._count, self.low_bits)
        if self.by_gaps:
            indices += places
        if (indices[1:] <= indices[:-1]).any():
            raise Malformed("an index is repeated or out of order")
        return indices

    def _encode_few(self, indices: Indices) -> bytes:
        width, code = self.low_bits, 0
        for place, index in enumerate(indices.tolist()):
            high, low = divmod(index - self.by_gaps * place, 1 << width)
            code |= (low << place * width) | (1 << 8 * self._low_bytes + high + place)
        return code.to_bytes(self.length, "little")

    def _decode_few(self, data: bytes) -> Indices:
        width, mask = self.low_bits, (1 << self.low_bits) - 1
        lows = int.from_bytes(data, "little")
        bitmap = lows >> 8 * self._low_bytes
        self._require_count(bitmap.bit_count())
        indices, previous = [], -1
        for place in range(self._count):
            lowest = bitmap & -bitmap
            index = ((lowest.bit_length() - 1 - place) << width) | (lows & mask)
            index += self.by_gaps * place
            if index <= previous:
                raise Malformed("an index is repeated or out of order")
            indices.append(previous := index)
            bitmap ^= lowest
            lows >>= width
        return np.array(indices, np.intp)

    def _require_count(self, found: int) -> None:
        if found != self._count:
            raise Malformed(f"the message has {found} indices, not {self._count}")


class ComplementCode:
    """Codes the indices that are not there."""

    def __init__(self, size: int, count: int) -> None:
        self._size = size
        self._others = IndexCode(size, size - count, by_gaps=True)
        self.length = self._others.length

    def encode(self, indices: Indices) -> bytes:
        return self._others.encode(self._complement(indices))

    def decode(self, data: bytes) -> Indices:
        return self._complement(self._others.decode(data))

    def _complement(self, indices: Indices) -> Indices:
        is_absent = np.ones(self._size, np.bool_)
        is_absent[indices] = False
        return np.flatnonzero(is_absent)


def shortest_code(size: int, count: int) -> IndexCode | ComplementCode:
    """For fewer than all indices. Every release reads the first, which is worth a few bytes."""
    plain = IndexCode(size, count)
    codes: list[IndexCode | ComplementCode] = [
        IndexCode(size, count, by_gaps=True),
        ComplementCode(size, count),
    ]
    shortest = min(codes, key=lambda code: code.length)
    return shortest if shortest.length + _LEAST_SAVED <= plain.length else plain
