"""One job's data and graph, on which any method and compression can be tried."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import msgspec
import numpy as np

from cednode.compress import Compression, Compressor, make_compressor
from cednode.compress.packing import packing_for
from cednode.errors import BadInput
from cednode.job import Job
from cednode.job.method import MethodSpec
from cednode.lab.ensemble import Boosts, Ensemble
from cednode.lab.stacking import stack
from cednode.methods import METHODS, Conditions, Schedule
from cednode.peer.plans.plan import Plan
from cednode.peer.plans.planner import Measured, conditions, make_plan, with_block
from cednode.peer.plans.survey import Survey
from cednode.peer.set_up import stages
from cednode.peer.streams.framing import message_wire_length
from cednode.problems.linear import Linear
from cednode.problems.pooled import pool
from cednode.results.summary import Overview
from cednode.vectors import Vector

_CENTRAL_STEPS = 3000
_SAMPLED_ROUNDS = 50


@dataclass(frozen=True)
class Setting:
    """What an experiment varies."""

    method: MethodSpec
    compression: Compression

    @classmethod
    def of(cls, job: Job) -> "Setting":
        return cls(job.method, job.compression)

    def in_job(self, job: Job) -> Job:
        return replace(job, method=self.method, compression=self.compression)


class Bench:
    def __init__(self, job: Job) -> None:
        if job.pace != "rounds":
            raise BadInput(
                f"{job.path}: experiments need `pace: rounds`; `simulate` tries this job"
            )
        self.overview = Overview(job)
        self.job = self.overview.job  # with what `auto` came to
        agents = self.overview.agents
        self.start = self.overview.start
        self.survey = stages.result(Survey, self.overview.agreed)
        self._pooled = pool([agent.objective for agent in agents], job.graph.nodes)
        self._mixing = job.graph.matrix()

    def compressor(self, setting: Setting) -> Compressor:
        return make_compressor(self.compression(setting), self.start.size)

    def compression(self, setting: Setting) -> Compression:
        return with_block(setting.compression, setting.in_job(self.job).rule())

    def conditions(self, setting: Setting) -> Conditions:
        return conditions(*self._request(setting))

    def plan(self, setting: Setting) -> Plan:
        return make_plan(*self._request(setting))

    def parameters(self, setting: Setting) -> dict[str, float]:
        return dict(self.plan(setting).parameters)

    def schedule(self, setting: Setting) -> Schedule:
        return self.plan(setting).schedule

    def paper_bits(self, setting: Setting) -> int:
        """Of one node in one round."""
        return METHODS[setting.method.name].vectors_sent * self.compressor(setting).paper_bits

    def wire_bytes(self, setting: Setting, vector_bytes: float | None = None) -> int:
        """Of one message, with its framing. A length that varies is sampled, if not given."""
        compressor, count = self.compressor(setting), METHODS[setting.method.name].vectors_sent
        if compressor.has_fixed_length:
            vector_bytes = compressor.payload_bytes
        elif vector_bytes is None:
            rounds = min(self.job.rounds, _SAMPLED_ROUNDS)
            *_, ensemble = self.follow(setting, [self.job.seed], rounds)
            vector_bytes = ensemble.meter.mean_bytes
        spared = round(count * (compressor.payload_bytes - vector_bytes))
        length = packing_for(compressor, count).most - spared
        length += self.schedule(setting).boost > 1
        return message_wire_length(self.job.rounds, bytes(length))

    def run(
        self, setting: Setting, seeds: Sequence[int], rounds: int
    ) -> Iterator[tuple[int, Vector]]:
        """Rounds at most 4% apart, with the models by run and node. Only one may run at a time."""
        return ((each.round, each.x) for each in self.follow(setting, seeds, rounds))

    def follow(self, setting: Setting, seeds: Sequence[int], rounds: int) -> Iterator[Ensemble]:
        """The same ensemble, at each round of `run`."""
        self._pooled.use_seeds(seeds)
        count = len(seeds) * len(self._mixing)
        plan = self.plan(setting)
        method = stack(setting.method, self.start, count, dict(plan.parameters))
        compressor, gradients = self.compressor(setting), self._pooled.gradients
        schedule, period = plan.schedule, plan.cadence.rounds_to_cross(self.job.longest_path)
        boosts = Boosts(schedule, self._pooled.loss_left, period, len(seeds))
        ensemble = Ensemble(
            method,
            schedule,
            compressor,
            self._mixing,
            gradients,
            seeds,
            plan.cadence,
            boosts if schedule.boost > 1 else None,
        )
        yield ensemble
        while ensemble.round < rounds:
            with np.errstate(all="ignore"):
                ensemble.advance(min(rounds, ensemble.round + max(2, ensemble.round // 25)))
            yield ensemble

    def measure(self, name: str, x: Vector) -> Vector:
        """One figure for each run. It is infinite for a run that has blown up."""
        measures: Mapping[str, Callable[[Vector], float]] = {
            "loss": lambda run: self._pooled.loss(run.mean(axis=0)),
            "grad_norm_sq": lambda run: np.square(self._pooled.gradient(run.mean(axis=0))).sum(),
            "consensus_error": lambda run: run.var(axis=0).sum(),
            "error": lambda run: (
                np.square(run - self.optimum).sum(axis=1).mean() / self._optimum_size
            ),
        }
        with np.errstate(all="ignore"):
            figures = [measures[name](run) if np.abs(run).max() < 1e30 else math.inf for run in x]
        return np.nan_to_num(figures, nan=math.inf, posinf=math.inf)

    @cached_property
    def best_loss(self) -> float | None:
        """Of central training, where that can be found: for linear models."""
        is_linear = isinstance(self.overview.agents[0].objective, Linear)
        return self._pooled.loss(self.optimum) if is_linear else None

    @cached_property
    def optimum(self) -> Vector:
        if (exact := self.overview.optimum()) is not None:
            return exact
        if not self.survey.curvature:
            raise BadInput("the optimum of this objective is not known")
        # Accelerated gradient descent, restarted whenever it overshoots
        x = ahead = self.start
        run = 0
        for _ in range(_CENTRAL_STEPS):
            gradient = self._pooled.gradient(ahead)
            step = ahead - gradient / self.survey.curvature.largest - x
            run = 0 if gradient @ step > 0 else run + 1
            x = x + step
            ahead = x + run / (run + 3) * step
            if gradient @ gradient < 1e-12 * self.survey.start_loss * self.survey.curvature.mean:
                break
        return x

    def _request(self, setting: Setting) -> tuple[Job, Measured]:
        job = setting.in_job(self.job)
        return job, Measured(msgspec.structs.replace(self.survey, rule=job.rule()), self.start.size)

    @cached_property
    def _optimum_size(self) -> float:
        return float(self.optimum @ self.optimum) or 1.0
