"""Makes a plan from a job and its survey."""

import math
from collections.abc import Mapping

from cednode.compress import make_compressor
from cednode.errors import BadInput
from cednode.job import Job
from cednode.job.method import MethodSpec
from cednode.methods import METHODS, Schedule
from cednode.peer.plan import Coding, Defaults, Plan, Voting
from cednode.peer.setup import Survey

CURRENT_DEFAULTS = Defaults(
    parameters=lambda method, given, conditions: METHODS[method].choose(given, conditions),
    decay=Schedule.against_noise,
    # Long enough for every entry to have had its turn in a message.
    vote_period=lambda hops, delta: max(20, 2 * hops, math.ceil(2 / delta)),
)


def make_plan(
    job: Job, survey: Survey, size: int, given: Mapping[str, float], defaults: Defaults
) -> Plan:
    """`size` counts the parameters that are trained."""
    if survey.curvature and not survey.curvature.mean:
        raise BadInput("problem.data: every feature is zero, so there is nothing to learn")
    settings = job.compression
    compressor, voting = make_compressor(settings, size), None
    if job.tolerance:
        hops = max(1, job.longest_path)
        voting = Voting(job.tolerance, hops, defaults.vote_period(hops, compressor.delta))
    parameters = defaults.parameters(job.method.name, given, survey.conditions(compressor))
    try:
        return Plan(
            job.method.name,
            tuple((name, float(value)) for name, value in parameters.items()),
            choose_schedule(job.method, survey, compressor.delta, defaults),
            Coding(settings.kind, settings.kept(size), settings.values, settings.levels),
            voting,
        )
    except ValueError as error:
        raise BadInput(f"method: {error}: {parameters}") from None


def choose_schedule(
    method: MethodSpec, survey: Survey, delta: float, defaults: Defaults = CURRENT_DEFAULTS
) -> Schedule:
    decays = survey.stochastic and not method.gives_step
    return method.schedule or (defaults.decay(delta) if decays else Schedule())
