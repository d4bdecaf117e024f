"""DeepSqueeze. Like Choco-SGD, it stops short on uneven data.

u = x − α·g(x)
q = C(u + e)                    send q
e += u − q
x = u − γ·(q − mix(q))
"""

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from cednode.methods.base import Conditions, Gradient, Method
from cednode.vectors import Update, Vector


class DeepSqueeze(Method):
    limits: ClassVar = {"alpha": math.inf, "gamma": 1.0}
    state = ("x", "e")
    is_entrywise = True

    def __init__(self, start: Vector, parameters: Mapping[str, float]) -> None:
        super().__init__(start, parameters)
        self.e = np.zeros(start.size)

    @staticmethod
    def choose(given: Mapping[str, float], conditions: Conditions) -> dict[str, float]:
        # It sends the model itself, summed over 1/δ rounds, so each message is a kick of γ/δ.
        gamma = conditions.consensus_step(given, share=0.25)
        return {"alpha": conditions.step(given, share=gamma), "gamma": gamma}

    def propose(self, g: Gradient) -> Sequence[Vector]:
        self.x -= self.alpha * g(self.x)
        self.e += self.x
        return (self.e,)

    def absorb(self, sent: Sequence[Update], differences: Sequence[Update]) -> None:
        sent[0].add_to(self.e, -1.0)
        differences[0].add_to(self.x, -self.parameters["gamma"])
