"""CED-EF: compressed exact diffusion with error feedback (Alghunaim and Yuan, Algorithm 1).

With u = φ − ψ and s = q − mix(q), the paper's recursion is

    d = −γ·u − α·g(x) − y
    q = C(d + η·e)                  send q
    e += d − q
    y += γ·(u + θ·s)
    u += β·s
    x += β·(q − γ·s)

so a round is one dense pass, and sparse updates where a message has entries.
"""

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from cednode import kernel
from cednode.methods.base import Conditions, Gradient, Method
from cednode.vectors import Update, Vector, blocks


class CedEf(Method):
    limits: ClassVar = {
        "alpha": math.inf,
        "beta": math.inf,
        "gamma": 1.0,
        "theta": math.inf,
        "eta": 1.0,
    }
    state: ClassVar[tuple[str, ...]] = ("x", "e", "u", "y")

    def __init__(self, start: Vector, parameters: Mapping[str, float]) -> None:
        super().__init__(start, parameters)
        self.e = np.zeros_like(start)
        # Nothing restores Σu = Σy = 0 once rounding breaks it, so these two are always float64.
        self.u = np.zeros(start.size)
        self.y = np.zeros(start.size)
        self._outgoing = np.empty_like(start)

    @staticmethod
    def choose(given: Mapping[str, float], conditions: Conditions) -> dict[str, float]:
        is_brisk = conditions.brisk and not conditions.blind and conditions.delta < 0.5
        rule = _brisk if is_brisk else _safe
        beta, gamma, theta, eta = rule(given, conditions)
        if "alpha" in given:
            alpha = given["alpha"]
        elif "lr" in given:
            alpha = given["lr"] / beta
        else:
            curvature = conditions.require_curvature()
            # The mean model moves like SGD with step αβ; the second bound keeps nodes near it.
            near = min(1.0, 3 * math.sqrt(conditions.spectral_gap)) / curvature.mean
            alpha = min(
                1 / (beta * max(curvature.largest, curvature.sampling)),
                near * conditions.delta / (2 * beta) if is_brisk else near,  # the same αβ
            )
        return {"alpha": alpha, "beta": beta, "gamma": gamma, "theta": theta, "eta": eta}

    @property
    def base_rate(self) -> float:
        return self.parameters["alpha"] * self.parameters["beta"]

    def rescale(self, factor: float, where: slice = slice(None)) -> None:
        # y tends to −α·g. Left as it was, it would throw a converged run back.
        self.y[where] *= factor

    def propose(self, g: Gradient) -> Sequence[Vector]:
        alpha, gamma, eta = self.alpha, self.parameters["gamma"], self.parameters["eta"]
        gradient = g(self.x)
        if kernel.compiled and kernel.compiled.propose(
            self.u, self.y, self.e, gradient, self._outgoing, alpha, gamma, eta
        ):
            return (self._outgoing,)
        for block in blocks(self.x.size):
            y, e, outgoing = self.y[block], self.e[block], self._outgoing[block]
            d = gamma * self.u[block]
            y += d
            np.multiply(gradient[block], -alpha, out=d, dtype=np.float64)
            d -= y
            d = d.astype(e.dtype, copy=False)
            np.multiply(e, eta, out=outgoing)
            outgoing += d
            e += d
        return (self._outgoing,)

    def absorb(self, sent: Sequence[Update], differences: Sequence[Update]) -> None:
        beta, gamma = self.parameters["beta"], self.parameters["gamma"]
        (q,), (s,) = sent, differences
        q.add_to(self.e, -1.0)
        s.add_to(self.y, gamma * self.parameters["theta"])
        s.add_to(self.u, beta)
        q.add_to(self.x, beta)
        s.add_to(self.x, -beta * gamma)


# Stability depends mostly on β/(θδ), θγD/δ and η, so given a θ, both rules keep those in place.


def _safe(given: Mapping[str, float], conditions: Conditions) -> tuple[float, float, float, float]:
    caution = conditions.caution
    theta = given.get("theta", 1.0)
    beta = given.get("beta", theta * conditions.delta * (0.5 - 0.25 * caution))
    gamma = conditions.consensus_step(given, share=(1.5 - caution) / theta)
    return beta, gamma, theta, given.get("eta", 0.8)


def _brisk(given: Mapping[str, float], conditions: Conditions) -> tuple[float, float, float, float]:
    """With the safe γ, of the order of δ, a node's x follows its own gradient for 1/δ rounds.

    Here it takes in the neighbors' messages as they come, and y learns six times as fast. The lower
    β and η keep that stable.
    """
    theta_gamma = min(0.9, 9 * conditions.delta) / conditions.spectral_width
    most = theta_gamma / given["theta"] if "theta" in given else math.inf
    gamma = given.get("gamma", min(1.0, 0.9 / conditions.spectral_width, most))
    theta = given.get("theta", theta_gamma / gamma)
    return given.get("beta", theta * conditions.delta / 4), gamma, theta, given.get("eta", 0.4)
