"""Exact diffusion, the uncompressed baseline.

    x̂ = x − α·g(x) − y              send x̂
    x = (1 − γ)·x̂ + γ·mix(x̂)
    y += x̂ − x

It sends the change in x̂ since the last round. That is the same recursion in as many bits, but
fp16's rounding then shrinks with the change, where it would otherwise stop at 10⁻⁴ of the model.
"""

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from cednode.methods.base import Conditions, Gradient, Method, Terms
from cednode.vectors import Update, Vector


class ExactDiffusion(Method):
    limits: ClassVar = {"alpha": math.inf, "gamma": 1.0}
    state = ("x", "y", "h", "r")
    compresses = False
    is_entrywise = True
    takes_local_steps = True

    def __init__(self, start: Vector, parameters: Mapping[str, float]) -> None:
        super().__init__(start, parameters)
        self.y = np.zeros(start.size)
        self.h = start.astype(np.float64)  # x̂ as the neighbors know it
        self.r = np.zeros(start.size)  # h − mix(h)

    @staticmethod
    def choose(given: Mapping[str, float], conditions: Conditions) -> dict[str, float]:
        gamma = conditions.consensus_step(given, share=1.0)
        return {"alpha": conditions.step(given, share=1.0), "gamma": gamma}

    def rescale(self, factor: float, where: slice = slice(None)) -> None:
        self.y[where] *= factor

    def correction(self, share: float) -> Terms:
        return ((share, self.y),)

    def propose(self, g: Gradient) -> Sequence[Vector]:
        self.x -= self.alpha * g(self.x) + self.y
        return (self.x - self.h,)

    def absorb(self, sent: Sequence[Update], differences: Sequence[Update]) -> None:
        sent[0].add_to(self.h, 1.0)
        differences[0].add_to(self.r, 1.0)
        pull = self.parameters["gamma"] * self.r
        self.x -= pull
        self.y += pull
