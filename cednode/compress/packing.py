"""The vectors of one message as bytes, and back."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from cednode.catalog import blame, name_of
from cednode.compress.base import Compressor, Randomness
from cednode.compress.values import require_sendable
from cednode.errors import BadInput, Malformed
from cednode.vectors import Update, Vector

Draws = Callable[[int], np.random.Generator]


class Packing:
    """Parts of one known length, end to end."""

    def __init__(self, compressor: Compressor, count: int) -> None:
        self._compressor, self._count = compressor, count
        step = compressor.payload_bytes
        self.least = self.most = count * step
        self._parts = [slice(at, at + step) for at in range(0, self.most, step)]

    def pack(self, vectors: Sequence[Vector], draws: Draws, first_draw: int) -> bytes:
        data = b""
        for draw, vector in enumerate(vectors, first_draw):
            data += self._compressor.encode(vector, partial(draws, draw))
        return data

    def unpack(self, data: bytes) -> list[Update]:
        """Takes from `least` to `most` bytes."""
        updates = []
        for part in self._parts:
            updates.append(self._compressor.decode(data[part]))
        return updates


class VaryingPacking(Packing):
    """Each part but the last comes after its length. Nothing is taken on the compressor's word."""

    def __init__(self, compressor: Compressor, count: int) -> None:
        super().__init__(compressor, count)
        self._width = (compressor.payload_bytes.bit_length() + 7) // 8
        self.least = (count - 1) * self._width
        self.most += self.least

    def pack(self, vectors: Sequence[Vector], draws: Draws, first_draw: int) -> bytes:
        *others, last = (
            round_trip(self._compressor, vector, partial(draws, draw))[0]
            for draw, vector in enumerate(vectors, first_draw)
        )
        return b"".join(len(part).to_bytes(self._width, "little") + part for part in others) + last

    def unpack(self, data: bytes) -> list[Update]:
        parts = []
        for _ in range(self._count - 1):
            end = self._width + int.from_bytes(data[: self._width], "little")
            if end > len(data):
                raise Malformed("a vector ends after its payload")
            parts.append(data[self._width : end])
            data = data[end:]
        return [checked_decode(self._compressor, part) for part in (*parts, data)]


def packing_for(compressor: Compressor, count: int) -> Packing:
    return (Packing if compressor.has_fixed_length else VaryingPacking)(compressor, count)


def round_trip(
    compressor: Compressor, vector: Vector, randomness: Randomness
) -> tuple[bytes, Update]:
    """What cannot be read back must not be sent, or the neighbors would refuse it for ever."""
    require_sendable(float(np.abs(vector).max()))
    kind, view = type(compressor), vector.view()
    view.flags.writeable = False  # it may be the method's state
    try:
        payload = bytes(memoryview(compressor.encode(view, randomness)))
    except Exception as error:
        raise blame(kind, "encode()", error) from error.__cause__
    if len(payload) > compressor.payload_bytes:
        raise BadInput(
            f"{name_of(kind)}: encode() gave {len(payload):,} bytes, "
            f"and its payload_bytes allows {compressor.payload_bytes:,}"
        )
    try:
        return payload, checked_decode(compressor, payload)
    except Malformed as error:
        raise BadInput(f"{name_of(kind)} cannot read what it has encoded: {error}") from error


def checked_decode(compressor: Compressor, payload: bytes) -> Update:
    if len(payload) > compressor.payload_bytes:
        raise Malformed(f"a vector has more than {compressor.payload_bytes:,} bytes")
    try:
        with np.errstate(all="ignore"):
            indices, values = compressor.decode(payload)
            values = np.ascontiguousarray(values, np.float64)
        if indices is not None:
            indices = np.asarray(indices) if len(indices) else np.empty(0, np.intp)
            indices = indices.astype(np.intp, casting="same_kind")
    except Malformed:
        raise
    except Exception as error:
        raise Malformed(str(blame(type(compressor), "decode()", error))) from error
    count = compressor.size if indices is None else indices.size
    if values.shape != (count,) or (indices is not None and indices.ndim != 1):
        raise Malformed(f"decode() gave values of the shape {values.shape}, not {(count,)}")
    if indices is not None and ((indices < 0) | (indices >= compressor.size)).any():
        raise Malformed(f"an index is out of range for {compressor.size:,} parameters")
    if not np.isfinite(values).all():
        raise Malformed("a value is not finite")
    return Update(indices, values)
