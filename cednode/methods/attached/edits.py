"""Tells what a script does to its weights from what its optimizer does."""

import numpy as np

from cednode.methods.attached.pieces import Pieces, have_bits_of, join_into
from cednode.records import Record
from cednode.vectors import Vector, norm


class Recent(Record):
    """The sums of the edits' magnitudes."""

    this_round: float
    last_round: float


class EditTracker:
    """An edit, such as a load or a clamp, holds at once at the node that made it.

    Sent like a step, most of it would wait in the error memory, and the weights would jump back. So
    the script's weights are x + `edits`, and only a trickle passes from there into the messages.
    """

    def __init__(self, start: Vector) -> None:
        self.w = start.copy()  # the weights as the script was left with them
        self.edits: Vector | None = None
        self.recent = Recent()

    def notice_edits(self, pieces: Pieces, expected: Vector) -> float:
        """Returns their length over that of the weights. If there are any, `w` has them too."""
        if have_bits_of(pieces, expected):
            return 0.0
        edited = [piece for piece in pieces if not have_bits_of([piece], expected)]
        if self.edits is None:
            self.edits = np.zeros_like(self.w)
        if expected is not self.w:
            self.w[:] = expected
        squares = 0.0
        for where, weights in edited:
            self.edits[where] += (edit := weights - self.w[where])
            self.w[where] = weights
            self.recent.this_round += np.abs(edit).sum()
            squares += norm(edit) ** 2
        return float(squares**0.5 / (norm(self.w) or 1.0)) or np.finfo(float).tiny

    def follow(self, pieces: Pieces) -> None:
        join_into(pieces, self.w)
