"""Plans for the releases before plans: checkpoint formats 1 and 2, and their nodes.

Those releases worked out their parameters at every start. `RELEASED_DEFAULTS` repeats their
arithmetic operation by operation, so that such a run goes on with the same bits. Never change it,
and never let it call today's rules.
"""

import math
from collections.abc import Mapping

from cednode.errors import BadInput
from cednode.job import Job
from cednode.methods import RULE_FOR_NEW_JOBS, Conditions, Curvature, Schedule, parameters_for
from cednode.peer.plans.plan import Defaults, Plan
from cednode.peer.plans.planner import Measured, make_plan

Given = Mapping[str, float]


def first_plan(job: Job, measured: Measured, defaults: Defaults) -> tuple[Plan, bool]:
    """The plan that all nodes can follow, and whether such a release would make another.

    It never knew the fitted rule, so most runs need not ask.
    """
    if not measured.survey.reads_plans:
        return plan_without_one(job, measured), False
    plan = make_plan(job, measured, defaults)
    is_fitted = measured.survey.rule == RULE_FOR_NEW_JOBS
    return plan, is_fitted or plan != plan_without_one(job, measured)


def plan_without_one(job: Job, measured: Measured) -> Plan:
    return make_plan(job, measured, RELEASED_DEFAULTS)


def _parameters(method: str, given: Given, known: Conditions) -> dict[str, float]:
    delta, caution = known.delta, 1 - known.delta**2 if known.blind else 0.0

    def gamma(share: float) -> float:
        return given.get("gamma", min(1.0, share * delta / known.spectral_width))

    def alpha(share: float) -> float:
        return given.get("alpha") or given.get("lr") or share / _steepest(_curvature(known))

    match method:
        case "ed":
            return {"alpha": alpha(1.0), "gamma": gamma(1.0)}
        case "choco":
            return {"alpha": alpha(gamma(1 - caution / 2) / 2), "gamma": gamma(1 - caution / 2)}
        case "deepsqueeze":
            return {"alpha": alpha(gamma(0.25)), "gamma": gamma(0.25)}
        case "cedas":
            return {
                "alpha": alpha(min(1.0, 2 * delta)),
                "beta": given.get("beta", 1.0),
                "gamma": gamma(delta / (4 - 3 * delta**2 + 12 * caution)),
            }
        case "beer" | "motef":
            step = gamma(1 - caution / 2)
            chosen = {"alpha": alpha(min(0.25, step) * _mixing(known)), "gamma": step}
            momentum = given.get("momentum", min(1.0, max(0.1, 2 * step)))
            return chosen | ({"momentum": momentum} if method == "motef" else {})
    if method != "ced-ef":  # a user's own, which those releases could not run
        return parameters_for(method, given, known)
    if known.brisk and not known.blind and delta < 0.5:
        product = min(0.9, 9 * delta) / known.spectral_width
        most = product / given["theta"] if "theta" in given else math.inf
        step = given.get("gamma", min(1.0, 0.9 / known.spectral_width, most))
        theta = given.get("theta", product / step)
        beta, eta, is_brisk = given.get("beta", theta * delta / 4), given.get("eta", 0.4), True
    else:
        theta = given.get("theta", 1.0)
        beta = given.get("beta", theta * delta * (0.5 - 0.25 * caution))
        step, eta, is_brisk = gamma((1.5 - caution) / theta), given.get("eta", 0.8), False
    rate = _ced_ef_alpha(given, known, beta, is_brisk)
    return {"alpha": rate, "beta": beta, "gamma": step, "theta": theta, "eta": eta}


def _ced_ef_alpha(given: Given, known: Conditions, beta: float, is_brisk: bool) -> float:
    if "alpha" in given or "lr" in given:
        return given.get("alpha") or given["lr"] / beta
    near = _mixing(known) / _curvature(known).mean
    return min(
        1 / (beta * _steepest(_curvature(known))),
        near * known.delta / (2 * beta) if is_brisk else near,
    )


def _decay(method: str, parameters: Given, known: Conditions, is_stochastic: bool) -> Schedule:
    return Schedule("inverse", math.ceil(150 / known.delta)) if is_stochastic else Schedule()


def _curvature(known: Conditions) -> Curvature:
    if known.curvature is None:
        raise BadInput("the objective's curvature is unknown, so the job must give method.lr")
    return known.curvature


def _steepest(curvature: Curvature) -> float:
    return max(curvature.largest, curvature.sampling)


def _mixing(known: Conditions) -> float:
    return min(1.0, 3 * math.sqrt(known.spectral_gap))


RELEASED_DEFAULTS = Defaults(
    _parameters,
    decay=_decay,
    vote_period=lambda hops, delta: max(20, 2 * hops, math.ceil(2 / delta)),
    short_indices=False,
)
