"""CEDAS, another compressed form of exact diffusion.

With r = h − mix(h) and s = q − mix(q):

    start: h = x;  r = d = 0;  x −= α·g(x)
    u = x − α·g(x)
    q = C(u − d − h)                send q
    d += (γ/2)·(r + s)
    h += β·q;  r += β·s
    x = u − d
"""

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from cednode.methods.base import Conditions, Gradient, Method
from cednode.vectors import Update, Vector


class Cedas(Method):
    limits: ClassVar = {"alpha": math.inf, "beta": 1.0, "gamma": 2.0}
    state = ("x", "h", "r", "d", "started")
    takes_given_gradients = False
    is_entrywise = True

    def __init__(self, start: Vector, parameters: Mapping[str, float]) -> None:
        super().__init__(start, parameters)
        self.h = start.astype(np.float64)
        self.r, self.d = np.zeros((2, start.size))
        self.started = np.zeros(1)

    @staticmethod
    def choose(given: Mapping[str, float], conditions: Conditions) -> dict[str, float]:
        # h lags 1/δ rounds behind, and d swings with period 1/√γ, which must be slower than that.
        delta = conditions.delta
        margin = 4 - 3 * delta**2 + 12 * conditions.caution
        if conditions.fitted:  # a star or a complete graph needs twice the margin
            margin = 2 * margin - delta**2
        return {
            "alpha": conditions.step(given, share=min(1.0, 2 * delta)),
            "beta": given.get("beta", 1.0),
            "gamma": conditions.consensus_step(given, share=delta / margin),
        }

    def rescale(self, factor: float, where: slice = slice(None)) -> None:
        self.d[where] *= factor

    def propose(self, g: Gradient) -> Sequence[Vector]:
        if not self.started[0]:
            self.x -= self.alpha * g(self.x)
            self.started[0] = 1
        self.x -= self.alpha * g(self.x)
        return (self.x - self.d - self.h,)

    def absorb(self, sent: Sequence[Update], differences: Sequence[Update]) -> None:
        beta, gamma = self.parameters["beta"], self.parameters["gamma"]
        (q,), (s,) = sent, differences
        self.d += gamma / 2 * self.r
        s.add_to(self.d, gamma / 2)
        q.add_to(self.h, beta)
        s.add_to(self.r, beta)
        self.x -= self.d
