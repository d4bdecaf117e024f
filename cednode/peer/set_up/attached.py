"""A node whose steps a script's own optimizer takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from cednode.compress import Compressor
from cednode.job import Job
from cednode.methods import RULE_FOR_NEW_JOBS, Method
from cednode.methods.attached.anchor import Anchor
from cednode.methods.attached.edits import EditTracker
from cednode.methods.attached.moves import Move, Moves, ScriptSteps
from cednode.methods.attached.transforms import Shape
from cednode.methods.ced_ef import CedEf
from cednode.methods.own_steps import OwnMoves
from cednode.methods.steps import Source
from cednode.peer.learning.ending import Ending
from cednode.peer.plans.choice import OptimizerKind
from cednode.peer.plans.plan import Plan
from cednode.peer.plans.planner import Measured
from cednode.peer.plans.timing import Timing
from cednode.peer.set_up import stages
from cednode.peer.set_up.loop import Parts, Reported, Scripted, ScriptPreparation
from cednode.peer.set_up.preparation import Restart, make_learner
from cednode.vectors import Vector, digest


@dataclass(frozen=True)
class Layout:
    """Of the start: the trained entries, then the frozen ones, then the buffers."""

    trained: int
    frozen: int
    shapes: Sequence[Shape]  # of the trained tensors
    optimizer: OptimizerKind


@dataclass(frozen=True)
class Attached(Scripted):
    moves: ScriptSteps
    ending: Ending
    batches: int  # in the longest data loader of any node

    def source_of(self, move: Move) -> Source:
        """For the run's next step."""
        self.ending.notice_move()
        return lambda point: move


class AttachedPreparation(ScriptPreparation[Attached]):
    def __init__(
        self, job: Job, node: str, start: Vector, layout: Layout, restart: Restart
    ) -> None:
        super().__init__(job, node, start, Parts([layout.trained], rule=RULE_FOR_NEW_JOBS), restart)
        self.tracker = EditTracker(self._trained(start))
        self._layout = layout

    def fingerprint(self, agreed: Sequence[bytes]) -> str:
        return digest(self._frozen(agreed)[: self._layout.frozen])

    def start_on_resuming(self, agreed: Sequence[bytes]) -> Vector:
        """Only its frozen part counts, since a checkpoint has the rest."""
        return stages.common_start(agreed, self._own, resumed=True)

    def _measured(self, agreed: Sequence[bytes]) -> Measured:
        return super()._measured(agreed)._replace(rate=1.0, optimizer=self._layout.optimizer)

    def _prepared(self, plan: Plan, start: Vector, agreed: Sequence[bytes]) -> Attached:
        job, cadence, transforms = self.job, plan.cadence, dict(plan.transforms)

        def make_moves(method: Method, compressor: Compressor) -> Moves:
            assert isinstance(method, CedEf)
            rank, shapes = job.graph.rank[self.node], self._layout.shapes
            anchor = Anchor(method, plan.lookahead, cadence, rank, transforms, shapes)
            return Moves(method, anchor, self.tracker, cadence, compressor.usual_delta)

        own_moves = partial(
            OwnMoves,
            tracker=self.tracker,
            timed_steps=job.timed_steps,
            transforms=transforms,
            shapes=self._layout.shapes,
        )
        hops = cadence.rounds_to_cross(1 if plan.lookahead.is_common else job.longest_path)
        ending = Ending(hops, cadence.lag)
        start = self._trained(start)
        learner = make_learner(job, self.node, plan, start, None, [ending], make_moves, own_moves)
        assert isinstance(learner.steps, ScriptSteps)
        batches = stages.result(Timing, agreed).batches
        return Attached(job, self.node, plan, learner, Reported(), learner.steps, ending, batches)
