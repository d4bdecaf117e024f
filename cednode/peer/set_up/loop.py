"""A node whose gradients and learning rates come from a user's loop."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import TypeVar

import numpy as np
from msgspec.structs import replace

from cednode.errors import BadInput
from cednode.job import Job
from cednode.methods import METHODS, Gradient
from cednode.peer.learning.step_size import GivenRates
from cednode.peer.learning.trailers import RateCheck
from cednode.peer.plans.plan import Plan
from cednode.peer.plans.planner import Measured
from cednode.peer.plans.survey import Survey
from cednode.peer.set_up import stages
from cednode.peer.set_up.preparation import GoodState, Preparation, Prepared, Restart, make_learner
from cednode.problems.census import Census
from cednode.problems.manifest import Entry, Manifest, Role
from cednode.problems.moments import Moments
from cednode.vectors import Vector, digest


@dataclass(frozen=True)
class Parts:
    """For a framework whose model is more than one flat vector."""

    groups: Sequence[int]  # the sizes of slices with their own learning rates; the rest is frozen
    kept: Mapping[str, Vector] = field(default_factory=dict)  # saved and restored, in place
    rule: str = "safe"  # for CED-EF's parameters, unless the job names a rule
    tensors: Sequence[tuple[str, tuple[int, ...]]] = ()  # names and shapes, to compare at set-up


@dataclass
class Reported:
    """What the loop has said of its last step."""

    loss: float | None = None


@dataclass(frozen=True)
class Scripted(Prepared):
    reported: Reported

    def loss(self) -> float | None:
        return self.reported.loss


S = TypeVar("S", bound=Scripted, covariant=True)


@dataclass(frozen=True)
class Loop(Scripted):
    frozen: Vector
    rates: GivenRates

    def prepare_step(
        self, round: int, gradient: Callable[[], Vector], rates: Sequence[float]
    ) -> Gradient:
        """Sets the rates. The method takes the largest; the gradient is scaled for the rest."""
        scheduled = self.plan.schedule.pace(round) * np.array(rates)
        # Rounded, because the last bit of a scheduler's cosine differs between machines.
        wanted = self.rates.wanted = scheduled.astype(np.float32).astype(np.float64)

        def scaled_gradient(x: Vector) -> Vector:
            g = gradient()
            for group, rate in zip(self.rates.groups, wanted, strict=True):
                if rate != wanted.max():
                    g[group] *= rate / wanted.max()
            return g

        return scaled_gradient


class ScriptPreparation(Preparation[S]):
    def __init__(self, job: Job, node: str, start: Vector, parts: Parts, restart: Restart) -> None:
        super().__init__(job, node, restart)
        self._own, self._parts = start, parts
        self.size = sum(parts.groups)

    def fingerprint(self, agreed: Sequence[bytes]) -> str:
        return digest(self._frozen(agreed))

    def _frozen(self, agreed: Sequence[bytes]) -> Vector:
        return stages.common_start(agreed, self._own, resumed=True)[self.size :]

    def _census(self) -> Census:
        entries = tuple(
            Entry(f"{name}, number {number} in the optimizer", Role.TRAINED, shape)
            for number, (name, shape) in enumerate(self._parts.tensors, 1)
        )
        return Census(Moments(0), tensors=Manifest(self.node, entries) if entries else None)

    def _require_fit(self, agreed: Sequence[bytes]) -> None:
        """Nor has it seen the script with which a node resumes."""
        super()._require_fit(agreed)
        if (own := self._census().tensors) and (known := stages.manifest_in(agreed)):
            known.require_fit(own, ())

    def _own_start(self, agreed: Sequence[bytes]) -> Vector:
        return self._own

    def _trained(self, model: Vector) -> Vector:
        return model[: self.size]

    def _describe(self, survey: Survey, agreed: Sequence[bytes]) -> Survey:
        trained = f" ({self.size:,} trained)" if self.size < self._own.size else ""
        rule = self.job.rule(self._parts.rule)
        return replace(survey, shapes=[survey.shapes[0] + trained], rule=rule)

    def _model_from(self, good: GoodState, agreed: Sequence[bytes]) -> Vector:
        """The frozen part, which may be far larger, is left out if all nodes have it."""
        is_surveyed = len(agreed) > stages.STAGES.index(Survey)
        starts_differ = is_surveyed and len(stages.result(Survey, agreed).starts) > 1
        if starts_differ or digest(self._own[self.size :]) != good.data:
            return np.concatenate([good.x, self._frozen(good.agreed)])
        return good.x


class LoopPreparation(ScriptPreparation[Loop]):
    def __init__(
        self, job: Job, node: str, start: Vector, parts: Parts, lr: float | None, restart: Restart
    ) -> None:
        if not METHODS[job.method.name].takes_given_gradients:
            raise BadInput(f"method.name: {job.method.name} cannot take a gradient from outside")
        for key in job.method.keys_for_attach:
            raise BadInput(
                f"method.{key} is for an optimizer under cednode.torch.attach; remove it"
            )
        super().__init__(job, node, start, parts, restart)
        self._lr = lr

    def _measured(self, agreed: Sequence[bytes]) -> Measured:
        return super()._measured(agreed)._replace(rate=self._lr or 1.0)

    def _prepared(self, plan: Plan, start: Vector, agreed: Sequence[bytes]) -> Loop:
        job, node = self.job, self.node
        rates = GivenRates(
            [slice(*ends) for ends in pairwise([0, *accumulate(self._parts.groups)])]
        )
        check = RateCheck(rates, plan.cadence)
        learner = make_learner(job, node, plan, self._trained(start), rates, [check])
        return Loop(job, node, plan, learner, Reported(), start[self.size :].copy(), rates)
