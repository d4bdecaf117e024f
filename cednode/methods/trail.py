"""Tells what a script does to its weights from what its optimizer does."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cednode.vectors import Vector, norm, same_bits


class Piece(NamedTuple):
    """One of the script's arrays, and its place in the model."""

    where: slice
    weights: Vector


class Trail:
    """An edit, such as a load or a clamp, holds at once at the node that made it.

    Sent like a step, most of it would wait in the error memory, and the weights would jump back. So
    the script's weights are x + `edits`, and only a trickle passes from there into the messages.
    """

    def __init__(self, start: Vector) -> None:
        self.w = start.copy()  # the weights as the script was left with them
        self.edits: Vector | None = None
        self.fresh = np.zeros(2)  # the sum of their magnitudes in this round, and in the last

    def notice_edits(self, pieces: Sequence[Piece], expected: Vector) -> float:
        """Returns their length over that of the weights. If there are any, `w` has them too."""
        edited = [piece for piece in pieces if not same_bits(piece.weights, expected[piece.where])]
        if not edited:
            return 0.0
        if self.edits is None:
            self.edits = np.zeros_like(self.w)
        if expected is not self.w:
            self.w[:] = expected
        squares = 0.0
        for where, weights in edited:
            self.edits[where] += (edit := weights - self.w[where])
            self.w[where] = weights
            self.fresh[0] += np.abs(edit).sum()
            squares += norm(edit) ** 2
        return float(squares**0.5 / (norm(self.w) or 1.0)) or np.finfo(float).tiny

    def follow(self, pieces: Sequence[Piece]) -> None:
        for where, weights in pieces:
            self.w[where] = weights
