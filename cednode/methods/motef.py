"""MoTEF, and BEER, which is its case λ = 1.

Both track the mean gradient in v, and send two vectors. With r_h = h − mix(h), r_z = z − mix(z):

    start: h = x;  z = r_h = r_z = 0;  v = m = g(x)
    x −= γ·r_h + α·v
    m' = (1 − λ)·m + λ·g(x);  v += m' − m − γ·r_z;  m = m'
    q_h = C(x − h);  q_z = C(v − z)             send both
    h += q_h;  z += q_z
"""

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from cednode.methods.base import Conditions, Gradient, Method
from cednode.vectors import Update, Vector


class Beer(Method):
    limits: ClassVar = {"alpha": math.inf, "gamma": 1.0}
    state = ("x", "h", "z", "r_h", "r_z", "v", "m", "started")
    vectors_sent = 2
    takes_given_gradients = False
    is_entrywise = True

    def __init__(self, start: Vector, parameters: Mapping[str, float]) -> None:
        super().__init__(start, parameters)
        self.h = start.astype(np.float64)
        self.z, self.r_h, self.r_z, self.v, self.m = np.zeros((5, start.size))
        self.started = np.zeros(1)

    @staticmethod
    def choose(given: Mapping[str, float], conditions: Conditions) -> dict[str, float]:
        gamma = conditions.consensus_step(given, share=1 - conditions.caution / 2)
        share = min(0.25, gamma) * conditions.mixing
        return {"alpha": conditions.step(given, share), "gamma": gamma}

    def propose(self, g: Gradient) -> Sequence[Vector]:
        gamma, momentum = self.parameters["gamma"], self.parameters.get("momentum", 1.0)
        if not self.started[0]:
            self.v[:] = self.m[:] = g(self.x)
            self.started[0] = 1
        self.x -= gamma * self.r_h + self.alpha * self.v
        change = momentum * (g(self.x) - self.m)
        self.m += change
        self.v += change - gamma * self.r_z
        return self.x - self.h, self.v - self.z

    def absorb(self, sent: Sequence[Update], differences: Sequence[Update]) -> None:
        targets = (self.h, self.z, self.r_h, self.r_z)
        for update, target in zip((*sent, *differences), targets, strict=True):
            update.add_to(target, 1.0)


class Motef(Beer):
    limits: ClassVar = {**Beer.limits, "momentum": 1.0}
    is_entrywise = True

    @staticmethod
    def choose(given: Mapping[str, float], conditions: Conditions) -> dict[str, float]:
        # Momentum delays the gradient by 1/λ rounds, which a step of order γ does not notice.
        chosen = Beer.choose(given, conditions)
        return chosen | {"momentum": given.get("momentum", min(1.0, max(0.1, 2 * chosen["gamma"])))}
