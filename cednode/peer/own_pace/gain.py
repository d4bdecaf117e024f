"""κ: how fast an edge's share of the dual learns from its transfers.

A share moves a model by its reach, the sum of the node's rates, before a transfer can answer. So ρ
over that reach is safe on any problem. But along a steep direction the model stops far sooner, and
the dual would then need thousands of turns. So κ grows while the share keeps moving one way, and
falls back once it swings or only gathers noise.

The constants were found on synthetic least squares and on a9a.
"""

import math

import numpy as np

from cednode.vectors import Vector

_FORGETTING = 0.25  # in one turn
_STEADY = 0.5  # of 1; noise has 0.14, and a swing with a period of 12 turns 0.24
_RISE, _FALL = 0.5, 2.0  # of log κ in a turn, for each unit of steadiness beyond that
_SAMPLED = 256  # entries


class DualGain:
    """A turn is the time until each entry has been sent once, and has arrived."""

    def __init__(self, share: Vector) -> None:
        self._sample = share[:: (share.size // _SAMPLED) | 1]
        self._last = np.array(self._sample, np.float64)
        self._mean, self._mean_square = np.zeros_like(self._last), 0.0  # of a turn's change
        self._reach = self._turns = 0.0
        self._boost = 1.0

    def after(self, turns: float, reach: float, steps: float) -> float:
        """κ/(ρ·w), that many turns since the last message. The others are of one turn.

        The reach falls slowly, since what a longer step or a sleep has left must be sent first.
        """
        self._reach = max(reach, self._reach * (1 - _FORGETTING * turns))
        self._turns += turns
        if self._turns >= 1:
            self._turns -= 1
            self._boost = min(steps, max(1.0, self._boost * self._judge_turn()))
        return self._boost / self._reach if reach else 0.0

    def _judge_turn(self) -> float:
        change = np.asarray(self._sample) - self._last
        square, usual = float(change @ change), self._mean_square
        self._last += change
        self._mean += _FORGETTING * (change - self._mean)
        self._mean_square += _FORGETTING * (square - usual)
        if square > 2 * usual > 0:  # a swing that grows would look steady for too long
            return 0.5
        beyond = float(self._mean @ self._mean) / (self._mean_square or math.inf) - _STEADY
        return math.exp(beyond * (_RISE if beyond > 0 else _FALL))
