"""What the paper's theorems say of a job."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cednode.peer.plans.survey import Survey
from cednode.peer.set_up import stages
from cednode.problems.linear import Linear
from cednode.results.summary import Overview

_INSIDE = 1 - 1e-9  # keeps a value on the right side of its bound after rounding

Parameters = Mapping[str, float]


@dataclass(frozen=True)
class Constants:
    nodes: int
    delta: float
    gap: float
    width: float
    smoothness: float
    pl: float | None  # μ, where it is known


@dataclass(frozen=True)
class Verdict:
    admissible: bool
    exceeded: list[str]
    largest: dict[str, float]  # the admissible ones with the largest αβ, at the job's θ and η


@dataclass(frozen=True)
class Theory:
    nonconvex: Verdict | None
    pl: Verdict | None
    transient_orders: dict[str, dict[str, float]]

    def in_words(self) -> dict[str, str]:
        rows = {}
        for name, verdict in (("nonconvex", self.nonconvex), ("PŁ", self.pl)):
            if verdict:
                met = (
                    "met"
                    if verdict.admissible
                    else f"not met ({', '.join(verdict.exceeded)} too large)"
                )
                largest = ", ".join(
                    f"{k} {verdict.largest[k]:.2g}" for k in ("alpha", "beta", "gamma")
                )
                rows[name] = f"the theorem's conditions are {met}; they allow {largest}"
        if self.nonconvex and not self.pl:
            rows["PŁ"] = "not judged, since this objective has no known PŁ constant"
        orders = "; ".join(
            f"{name} " + " / ".join(f"{order:.0e}" for order in cases.values())
            for name, cases in self.transient_orders.items()
        )
        return rows | {"transient": f"orders only, not rounds (nonconvex / PŁ): {orders}"}


def judge(overview: Overview) -> Theory | None:
    job, learner = overview.job, overview.agents[0].learner
    conditions = stages.result(Survey, overview.agreed).conditions(learner.compressor)
    if not job.graph.edges:
        return None
    constants = Constants(
        len(job.graph.nodes),
        learner.compressor.delta,
        conditions.spectral_gap,
        conditions.spectral_width,
        conditions.curvature.largest if conditions.curvature else math.nan,
        _pl_constant(overview),
    )
    spec = getattr(overview.agents[0].objective, "spec", None)
    smooth = conditions.curvature and not (spec and spec.kind == "mlp")  # ReLU has a kink
    covered = job.method.name == "ced-ef" and smooth and not learner.local
    parameters = learner.method.parameters
    return Theory(
        nonconvex(parameters, constants) if covered else None,
        polyak_lojasiewicz(parameters, constants) if covered and constants.pl else None,
        transient_orders(constants),
    )


def nonconvex(parameters: Parameters, c: Constants) -> Verdict:
    """The conditions of the nonconvex theorem."""
    theta, eta = parameters["theta"], parameters["eta"]

    def most_beta(nu: float) -> float:
        reach = math.sqrt(nu) * theta * c.gap * eta * c.delta
        return min(theta, _over(reach, 832 * math.sqrt(3) * c.width * math.sqrt(1 - c.delta)))

    def most_alpha(beta: float, gamma: float, nu: float) -> float:
        first = math.sqrt(nu) * theta * gamma * c.gap / (40 * c.smoothness)
        second = (nu * beta * theta**2 * (gamma * c.gap) ** 3 / 2560) ** 0.25 / c.smoothness
        return min(first, second) / beta

    def limits(p: Parameters) -> dict[str, float]:
        rotation = 4 * p["beta"] / ((p["beta"] + theta) ** 2 * c.width)
        if (nu := 1 - p["gamma"] / rotation) <= 0:
            return {"gamma": rotation * _INSIDE, "beta": most_beta(1)}
        return {"alpha": most_alpha(p["beta"], p["gamma"], nu), "beta": most_beta(nu)}

    def corner(nu: float) -> dict[str, float]:
        beta = most_beta(nu) * _INSIDE
        gamma = min(1.0, 4 * beta * (1 - nu) / ((beta + theta) ** 2 * c.width))
        alpha = most_alpha(beta, gamma, nu) * _INSIDE
        return {"alpha": alpha, "beta": beta, "gamma": gamma, "theta": theta, "eta": eta}

    corners = [corner(step / 100) for step in range(1, 100)]
    return _verdict(
        parameters, limits(parameters), max(corners, key=lambda p: p["alpha"] * p["beta"])
    )


def polyak_lojasiewicz(parameters: Parameters, c: Constants) -> Verdict:
    """The explicit conditions of the PŁ theorem."""
    assert c.pl
    theta, eta = parameters["theta"], parameters["eta"]
    mu, smoothness, kept, lost = c.pl, c.smoothness, eta * c.delta, 1 - c.delta
    most_beta = _over(theta * kept * c.gap, 8192 * c.width * math.sqrt(lost))
    kappa = mu / smoothness

    def most_gamma(beta: float) -> float:
        return min(
            1.0,
            2 * beta / ((beta + theta) ** 2 * c.width),
            min(1.0, _over(kept**2, 9216 * lost)) / (beta * c.width),
            _over(kept, 96 * math.sqrt(lost)) / (theta * c.width),
        )

    def most_alpha(beta: float, gamma: float) -> float:
        return (
            min(
                theta * gamma * c.gap / (128 * beta),
                kept / (4 * kappa * beta),
                (kappa * theta**2 * (gamma * c.gap / beta) ** 3 / 327680) ** 0.25,
                math.sqrt(_over(kappa * kept**2, 8192 * lost)) / beta,
                math.sqrt(
                    kappa * gamma * (theta * kept * c.gap) ** 2 / (2**28 * c.width * beta**3)
                ),
            )
            / smoothness
        )

    def corner(beta: float) -> dict[str, float]:
        gamma = most_gamma(beta) * _INSIDE
        alpha = most_alpha(beta, gamma) * _INSIDE
        return {"alpha": alpha, "beta": beta, "gamma": gamma, "theta": theta, "eta": eta}

    beta, gamma = parameters["beta"], parameters["gamma"]
    limits = {"alpha": most_alpha(beta, gamma), "beta": most_beta, "gamma": most_gamma(beta)}
    corners = [corner(min(theta, most_beta) * _INSIDE * 0.8**step) for step in range(40)]
    return _verdict(parameters, limits, max(corners, key=lambda p: p["alpha"] * p["beta"]))


def transient_orders(c: Constants) -> dict[str, dict[str, float]]:
    """The paper's table, without constants. CEDAS's C is 1/δ − 1, counted as at least 1."""
    n, delta, gap, variance = c.nodes, c.delta, c.gap, max(1.0, 1 / c.delta - 1)
    return {
        "ced-ef": {"nonconvex": n**3 / (delta * gap) ** 4, "pl": n / (delta * gap) ** 2},
        "cedas": {"nonconvex": n**3 * variance**6 / gap**4, "pl": n * variance**3 / gap**2},
        "motef": {"nonconvex": n**3 / (delta**4 * gap**10), "pl": n / (delta**2 * gap**5)},
        "choco": {"nonconvex": n**3 / (delta**4 * gap**8), "pl": n / (delta**2 * gap**4)},
        "deepsqueeze": {"nonconvex": n**3 / (delta**6 * gap**12)},
    }


def _pl_constant(overview: Overview) -> float | None:
    """For least squares, the smallest eigenvalue of the global Hessian that is not zero."""
    if overview.optimum() is None:
        return None
    linear = [agent.objective for agent in overview.agents if isinstance(agent.objective, Linear)]
    eigenvalues = np.linalg.eigvalsh(np.mean([o.least_squares_hessian() for o in linear], axis=0))
    return float(eigenvalues[eigenvalues > 1e-12 * eigenvalues[-1]][0])


def _verdict(parameters: Parameters, limits: Parameters, largest: dict[str, float]) -> Verdict:
    exceeded = sorted(name for name, limit in limits.items() if parameters[name] > limit)
    return Verdict(not exceeded, exceeded, largest)


def _over(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else math.inf
