"""A script's arrays beside a flat model. Each pass over all of them is one call of the kernel."""

import math
from typing import NamedTuple

import numpy as np

from cednode import kernel
from cednode.vectors import Vector, norm


class Piece(NamedTuple):
    """A contiguous array in the model's type, and its place in the model."""

    where: slice
    entries: Vector


Pieces = list[Piece]


def have_bits_of(pieces: Pieces, flat: Vector) -> bool:
    if kernel.compiled:
        return bool(kernel.compiled.have_bits_of(pieces, flat))
    bits = f"u{flat.itemsize}"
    return all(np.array_equal(own.view(bits), flat[where].view(bits)) for where, own in pieces)


def join_into(pieces: Pieces, flat: Vector) -> None:
    if not (kernel.compiled and kernel.compiled.join_into(pieces, flat)):
        for where, entries in pieces:
            flat[where] = entries


def fill_from(pieces: Pieces, flat: Vector) -> None:
    if not (kernel.compiled and kernel.compiled.fill_from(pieces, flat)):
        for where, entries in pieces:
            entries[:] = flat[where]


def length_of(pieces: Pieces) -> float:
    """As `norm`. It may overflow."""
    if kernel.compiled:
        return float(kernel.compiled.length_of(pieces))
    with np.errstate(over="ignore", invalid="ignore"):
        return math.hypot(*(norm(entries) for _, entries in pieces))
