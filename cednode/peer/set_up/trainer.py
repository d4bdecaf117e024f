"""A node whose gradients come from the job's `problem`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import ClassVar

import msgspec

from cednode.errors import Diverged
from cednode.job import Job
from cednode.methods import Schedule
from cednode.methods.own_steps import OwnGradients, TrackingGradients
from cednode.peer.learning.base import LearnerBase
from cednode.peer.learning.boost import Boosted
from cednode.peer.learning.step_size import Scheduled
from cednode.peer.plans.plan import Plan
from cednode.peer.plans.survey import Survey
from cednode.peer.set_up import stages
from cednode.peer.set_up.preparation import (
    NO_RESTART,
    GoodState,
    Preparation,
    Prepared,
    Restart,
    make_learner,
)
from cednode.problems.census import Census
from cednode.problems.logs.follower import Follower
from cednode.problems.objective import Arrays, LocalObjective, Share
from cednode.rngs import Rngs
from cednode.vectors import Vector

# A loss this many times the worst at the start is a blow-up, not an overshoot.
_BLOW_UP = 1e4


@dataclass(frozen=True)
class Trainer(Prepared):
    share: Share
    objective: LocalObjective
    batches: Rngs
    start_loss: float  # the largest at any node
    steps_type: ClassVar[type[OwnGradients]] = OwnGradients  # at own pace

    @property
    def schedule(self) -> Schedule:
        return self.plan.schedule

    @cached_property
    def gradient(self) -> Callable[[int, Vector], Vector]:
        """By the step and the model."""
        return self.objective.gradients(self.batches)

    @property
    def present_objective(self) -> LocalObjective:
        return self.objective

    @property
    def highest_loss(self) -> float:
        return _BLOW_UP * self.start_loss if self.objective.has_natural_scale else math.inf

    def loss(self) -> float | None:
        objective = self.present_objective
        return objective.quick_loss(self.x) if objective.has_rows else None

    def checked_loss(self) -> float | None:
        if (loss := self.loss()) is None:
            return None
        if loss > self.highest_loss:
            raise Diverged(f"its loss rose from at most {self.start_loss:.3g} to {loss:.3g}")
        if not math.isfinite(loss):
            raise Diverged(f"its loss is {loss}")
        return loss

    def export(self, x: Vector | None = None) -> Arrays:
        return self.objective.export(self.x if x is None else x)

    def summarize(self, agreed: Sequence[bytes]) -> bytes:
        """What this node reveals in the set-up stage after those `agreed`."""
        return ProblemPreparation(self.job, self.node, self.share).summarize(agreed)

    def afresh(self, start: Vector) -> "Trainer":
        """The same node with an empty disk."""
        parts = self.job, self.node, self.plan, start, self.objective, self.steps_type
        return replace(self, learner=_scheduled_learner(*parts))


@dataclass(frozen=True)
class TrackingTrainer(Trainer):
    """Its `objective` is that of set-up, and its share has that of the present rows."""

    share: Follower
    steps_type = TrackingGradients

    @cached_property
    def gradient(self) -> Callable[[int, Vector], Vector]:
        steps = self.learner.steps
        assert isinstance(steps, TrackingGradients)
        gradients = lru_cache(1)(lambda objective: objective.gradients(self.batches))

        def at_present(step: int, x: Vector) -> Vector:
            objective, steps.damping = self.share.present
            gradient: Vector = gradients(objective)(step, x)
            return gradient

        return at_present

    @property
    def present_objective(self) -> LocalObjective:
        return self.share.present.objective

    @property
    def highest_loss(self) -> float:
        """Any node's new rows may raise it by any factor. A blow-up soon leaves all bounds."""
        return math.inf


class ProblemPreparation(Preparation[Trainer]):
    def __init__(self, job: Job, node: str, share: Share, restart: Restart = NO_RESTART) -> None:
        super().__init__(job, node, restart)
        self.share = share
        self._built: tuple[LocalObjective, Vector] | None = None

    def fingerprint(self, agreed: Sequence[bytes]) -> str:
        return self._fingerprint

    def trial_step(self, agreed: Sequence[bytes]) -> Callable[[], object]:
        objective, start = self._objective_and_start(agreed)
        return partial(objective.gradients(Rngs(self.job.seed, "batch", self.node)), 0, start)

    @cached_property
    def _fingerprint(self) -> str:
        return self.share.fingerprint()

    def _objective_and_start(self, agreed: Sequence[bytes]) -> tuple[LocalObjective, Vector]:
        """Both follow from the census, and are costly enough to be built only once."""
        if self._built is None:
            census = stages.result(Census, agreed)
            if self.node in self.job.graph.late:
                self.share.require_fit(census)
            objective = self.share.objective(census)
            self._built = objective, self.share.start(objective)
        return self._built

    def _census(self) -> Census:
        return self.share.census()

    def _own_start(self, agreed: Sequence[bytes]) -> Vector:
        return self._objective_and_start(agreed)[1]

    def _describe(self, survey: Survey, agreed: Sequence[bytes]) -> Survey:
        objective, start = self._objective_and_start(agreed)
        # A warm start may be so good that mere noise would look like a blow-up beside it.
        starts = (start, objective.initial()) if objective.has_natural_scale else ()
        return msgspec.structs.replace(
            survey,
            start_loss=max(map(objective.quick_loss, starts), default=0.0),
            curvature=objective.curvature(),
            stochastic=bool(objective.eventual_batch),
            rule=self.job.rule(),
        )

    def _model_from(self, good: GoodState, agreed: Sequence[bytes]) -> Vector | None:
        objective, start = self._objective_and_start(agreed)
        return good.x if objective.quick_loss(good.x) < objective.quick_loss(start) else None

    def _prepared(self, plan: Plan, start: Vector, agreed: Sequence[bytes]) -> Trainer:
        job, node, objective = self.job, self.node, self._objective_and_start(agreed)[0]
        kind: type[Trainer] = Trainer
        survey = stages.result(Survey, agreed)
        if isinstance(self.share, Follower):
            self.share.keep_stable(survey.curvature)
            kind = TrackingTrainer
        return kind(
            job,
            node,
            plan,
            _scheduled_learner(job, node, plan, start, objective, kind.steps_type),
            self.share,
            objective,
            Rngs(job.seed, "batch", node),
            survey.start_loss,
        )


def _scheduled_learner(
    job: Job,
    node: str,
    plan: Plan,
    start: Vector,
    objective: LocalObjective,
    own_steps: type[OwnGradients],
) -> LearnerBase:
    schedule = plan.schedule
    if schedule.boost > 1:
        period = plan.cadence.rounds_to_cross(job.longest_path)
        boosted = Boosted(schedule, objective.loss_left, period, plan.cadence)
        return make_learner(job, node, plan, start, boosted, [boosted])
    step_size = None if schedule == Schedule() else Scheduled(schedule)
    return make_learner(job, node, plan, start, step_size, make_own_steps=own_steps)
