"""A script's arrays beside a flat model. A pass over all is one call of the kernel or a device."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol, cast

import numpy as np

from cednode import kernel
from cednode.methods.base import Terms
from cednode.methods.steps import combine
from cednode.vectors import Vector, is_on_host, norm


class Piece(NamedTuple):
    """A contiguous array in the model's type, and its place in the model."""

    where: slice
    entries: Vector


Pieces = list[Piece]


class OnDevice(Protocol):
    """What a vector on a device offers beyond NumPy's protocols."""

    def has_bits_of(self, pieces: Pieces) -> bool: ...

    def join(self, pieces: Pieces) -> None: ...

    def fill(self, pieces: Pieces) -> None: ...

    def scale_and_add(self, scales: Sequence[float], pieces: Pieces) -> None:
        """At each piece's place."""

    def length_of(self, pieces: Pieces) -> float: ...


def have_bits_of(pieces: Pieces, flat: Vector) -> bool:
    if not is_on_host(flat):
        return cast(OnDevice, flat).has_bits_of(pieces)
    if kernel.compiled:
        return bool(kernel.compiled.have_bits_of(pieces, flat))
    bits = f"u{flat.itemsize}"
    return all(np.array_equal(own.view(bits), flat[where].view(bits)) for where, own in pieces)


def join_into(pieces: Pieces, flat: Vector) -> None:
    if not is_on_host(flat):
        cast(OnDevice, flat).join(pieces)
    elif not (kernel.compiled and kernel.compiled.join_into(pieces, flat)):
        for where, entries in pieces:
            flat[where] = entries


def fill_from(pieces: Pieces, flat: Vector) -> None:
    if not is_on_host(flat):
        cast(OnDevice, flat).fill(pieces)
    elif not (kernel.compiled and kernel.compiled.fill_from(pieces, flat)):
        for where, entries in pieces:
            entries[:] = flat[where]


def length_of(pieces: Pieces) -> float:
    """As `norm`. It may overflow."""
    if pieces and not is_on_host(first := pieces[0].entries):
        return cast(OnDevice, first).length_of(pieces)
    if kernel.compiled:
        return float(kernel.compiled.length_of(pieces))
    with np.errstate(over="ignore", invalid="ignore"):
        return math.hypot(*(norm(entries) for _, entries in pieces))


def add_terms(pieces: Pieces, scales: Sequence[float], terms: Terms, out: Vector) -> None:
    """At each piece's place, `out` gets that piece plus its scale times the terms' sum."""
    if is_on_host(out):
        for (where, own), scale in zip(pieces, scales, strict=True):
            combine(out[where], [(1.0, own), *((scale * f, vector[where]) for f, vector in terms)])
        return
    for where, _ in spans(pieces, [1.0] * len(pieces)):
        if terms:
            combine(out[where], [(f, vector[where]) for f, vector in terms])
        else:
            out[where] = 0
    cast(OnDevice, out).scale_and_add(scales, pieces)


def spans(pieces: Pieces, shares: Sequence[float]) -> Iterator[tuple[slice, float]]:
    """Places with a share that is not zero. Neighbors with the same one are joined."""
    start, stop, last = 0, 0, 0.0
    for (where, entries), share in zip(pieces, shares, strict=True):
        if ((first := where.start or 0), share) != (stop, last):
            if last:
                yield slice(start, stop), last
            start, last = first, share
        stop = first + entries.size
    if last:
        yield slice(start, stop), last
