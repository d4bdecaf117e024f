"""Makes a plan from a job and its survey."""

import math
from collections.abc import Mapping
from dataclasses import replace

from cednode.compress import Compression, Compressor, make_compressor
from cednode.compress.dense import SIGN_BLOCK
from cednode.errors import BadInput
from cednode.job import Job
from cednode.methods import METHODS, RULE_FOR_NEW_JOBS, CedEf, Conditions, Schedule, parameters_for
from cednode.methods.rules import choose_parameters, fitted_decay, needs_safe_gains
from cednode.peer.plan import Cadence, Coding, Defaults, Plan, Voting
from cednode.peer.setup import Survey


def _decay(
    method: str, parameters: Mapping[str, float], known: Conditions, is_stochastic: bool
) -> Schedule:
    if issubclass(METHODS[method], CedEf) and known.fitted:
        return fitted_decay(known, parameters["alpha"] * parameters["beta"], is_stochastic)
    return Schedule.against_noise(known.delta) if is_stochastic else Schedule()


CURRENT_DEFAULTS = Defaults(
    parameters=parameters_for,
    decay=_decay,
    # Long enough for every entry to have had its turn in a message.
    vote_period=lambda hops, delta: max(20, 2 * hops, math.ceil(2 / delta)),
)


def make_plan(
    job: Job, survey: Survey, size: int, given: Mapping[str, float], defaults: Defaults
) -> Plan:
    """`size` counts the parameters that are trained. No key of the job may still be `auto`."""
    if survey.curvature and not survey.curvature.mean:
        raise BadInput("problem.data: every feature is zero, so there is nothing to learn")
    method, voting = job.method, None
    coding = _coding(with_block(job, survey.rule), size, defaults.short_indices)
    known = conditions(job, survey, size)
    if job.tolerance:
        hops = job.rounds_to_spread
        # With batches, noise keeps the nodes apart, so that distance would never let a run end.
        exact = known.curvature if known.fitted and not survey.stochastic else None
        steepness = exact.largest if exact else 0.0
        voting = Voting(job.tolerance, hops, defaults.vote_period(hops, known.delta), steepness)
    parameters = defaults.parameters(method.name, given, known)
    offset = survey.steps_so_far + job.timed_steps - survey.first_round * method.local_steps
    try:
        return Plan(
            method.name,
            tuple((name, float(value)) for name, value in parameters.items()),
            choose_schedule(job, parameters, known, survey.stochastic, defaults),
            coding,
            voting,
            Cadence(method.local_steps, method.lag, offset, method.overlap or 0),
        )
    except ValueError as error:
        raise BadInput(f"method: {error}: {parameters}") from None


def conditions(job: Job, survey: Survey, size: int) -> Conditions:
    """A key overrides itself alone, unless the job names a rule or only the safe one suits it."""
    compressor, method = make_compressor(with_block(job, survey.rule), size), job.method
    known = _conditions(job, survey.conditions(compressor), compressor)
    if not method.is_ced_ef or method.rule or survey.rule == "safe":
        return known
    if needs_safe_gains(method.given, known):
        return _conditions(job, survey.conditions(compressor).under("safe"), compressor)
    return replace(known, overrides_alone=True)


def _conditions(job: Job, known: Conditions, compressor: Compressor) -> Conditions:
    if known.fitted and job.method.is_ced_ef and job.compression.kind == "sign":
        known = replace(known, delta=compressor.usual_delta, sign_delta=compressor.delta)
    method, keeps_edges = job.method, job.on_peer_loss != "evict"
    return replace(
        known,
        local_steps=method.local_steps,
        lag=method.lag,
        keeps_edges=keeps_edges,
        has_common_mean=job.has_common_mean,
        mean_gain=method.mean_gain or 1.0,
    )


def choose_schedule(
    job: Job,
    parameters: Mapping[str, float],
    known: Conditions,
    is_stochastic: bool,
    defaults: Defaults = CURRENT_DEFAULTS,
) -> Schedule:
    method = job.method
    if method.schedule or not known.curvature:
        return method.schedule or Schedule()
    if method.gives_step and not _is_chosen_step(parameters, known):
        return Schedule()
    return defaults.decay(method.name, parameters, known, is_stochastic)


def _is_chosen_step(parameters: Mapping[str, float], known: Conditions) -> bool:
    """To the four digits that are printed. Written down, that step keeps its decay."""
    if not known.overrides_alone:
        return False
    chosen = choose_parameters({"beta": parameters["beta"]}, known)
    return math.isclose(parameters["alpha"], chosen["alpha"], rel_tol=1e-3)


def with_block(job: Job, rule: str) -> Compression:
    """The other rules' parameters are meant for signs with a single scale."""
    settings = job.compression
    is_open = settings.kind == "sign" and not settings.block and rule == RULE_FOR_NEW_JOBS
    return replace(settings, block=SIGN_BLOCK) if is_open else settings


def as_planned(job: Job, plan: Plan, rule: str) -> Job:
    """A job without `auto` that gives the same run."""
    if not job.auto:
        return job
    method = replace(
        job.method,
        rule=rule,
        local_steps=plan.cadence.local_steps,
        lag=plan.cadence.lag,
        overlap=plan.cadence.overlap or None,
        timed_steps=job.timed_steps or None,
    )
    if plan.outlook.momentum:
        method = replace(method, gain=plan.gain, momentum=plan.outlook.momentum)
    if plan.outlook.mean_gain > 1:
        method = replace(method, mean_gain=plan.outlook.mean_gain)
    if plan.whitens:
        method = replace(method, gain=plan.gain, whiten=True)
    compression = job.compression
    if "keep" in job.auto:
        compression = replace(compression, keep=plan.coding.kept, values=plan.coding.values)
    settled = replace(job, method=method, compression=compression, auto=frozenset())
    # Under a rule's name, the parameters that are left out would follow those that are given.
    unnamed = replace(settled, method=replace(method, rule=job.method.rule))
    return unnamed if method.given and unnamed.rule() == rule else settled


def _coding(settings: Compression, size: int, short_indices: bool) -> Coding:
    """Short indices are named only where they differ, since older nodes can follow the rest."""
    plain, short = (
        Coding(
            settings.kind,
            settings.kept(size),
            settings.values,
            settings.levels,
            settings.block,
            each,
        )
        for each in (False, short_indices)
    )
    return min(plain, short, key=lambda coding: coding.compressor(size, settings.own).payload_bytes)
