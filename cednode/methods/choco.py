"""Choco-SGD. With uneven data and a constant step it stops short.

With r = h − mix(h):

    start: h = x;  r = 0
    u = x − α·g(x)
    q = C(u − h)                    send q
    h += q
    x = u − γ·r
"""

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from cednode.methods.base import Conditions, Gradient, Method
from cednode.vectors import Update, Vector


class Choco(Method):
    limits: ClassVar = {"alpha": math.inf, "gamma": 1.0}
    state = ("x", "h", "r")
    is_entrywise = True

    def __init__(self, start: Vector, parameters: Mapping[str, float]) -> None:
        super().__init__(start, parameters)
        self.h = start.astype(np.float64)
        self.r = np.zeros(start.size)

    @staticmethod
    def choose(given: Mapping[str, float], conditions: Conditions) -> dict[str, float]:
        gamma = conditions.consensus_step(given, share=1 - conditions.caution / 2)
        return {"alpha": conditions.step(given, share=gamma / 2), "gamma": gamma}

    def propose(self, g: Gradient) -> Sequence[Vector]:
        self.x -= self.alpha * g(self.x)
        return (self.x - self.h,)

    def absorb(self, sent: Sequence[Update], differences: Sequence[Update]) -> None:
        sent[0].add_to(self.h, 1.0)
        differences[0].add_to(self.r, 1.0)
        self.x -= self.parameters["gamma"] * self.r
