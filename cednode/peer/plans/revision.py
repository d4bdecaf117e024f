"""At own pace a node's step and coding are its own affair, so it may restart with others."""

from collections.abc import Callable
from dataclasses import replace as replace_field

from msgspec import UNSET
from msgspec.structs import replace

from cednode.job import Job
from cednode.peer.plans.plan import OWN_PACE, Plan
from cednode.peer.plans.planner import Measured, make_plan
from cednode.peer.plans.survey import Survey


def with_request(plan: Plan | None, job: Job) -> Plan | None:
    return replace(plan, asked=job.own_settings()) if plan and plan.method == OWN_PACE else plan


def revised(plan: Plan, job: Job, measured: Measured, own: Callable[[], Survey]) -> Plan:
    """The plan stands, but for what this job asks otherwise than the root's did."""
    wanted = job.own_settings()
    if plan.asked is UNSET or plan.asked == wanted:
        return plan
    changed = {key for key, _ in plan.asked.items() ^ wanted.items()}
    fresh = make_plan(job, measured._replace(survey=_with_own_batches(measured.survey, own())))
    if all(key.startswith("compression.") for key in changed):
        return replace(plan, coding=fresh.coding)
    parameters = dict(fresh.parameters) | {"rho": dict(plan.parameters)["rho"]}
    return replace(
        plan, coding=fresh.coding, parameters=tuple(parameters.items()), schedule=fresh.schedule
    )


def _with_own_batches(survey: Survey, own: Survey) -> Survey:
    curvature = survey.curvature
    if curvature and own.curvature:
        curvature = replace_field(
            curvature, sampling=own.curvature.sampling, peak=own.curvature.peak
        )
    return replace(survey, curvature=curvature, stochastic=own.stochastic)
