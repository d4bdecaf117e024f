"""A node whose steps a script's own optimizer takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from cednode.compress import Compressor
from cednode.errors import BadInput
from cednode.job import Job
from cednode.methods import RULE_FOR_NEW_JOBS, Method
from cednode.methods.anchor import Anchor
from cednode.methods.ced_ef import CedEf
from cednode.methods.moves import Moves
from cednode.methods.rules import choose_gain, choose_outlook, choose_scale
from cednode.methods.trail import Trail
from cednode.methods.whitening import Shape
from cednode.peer import setup
from cednode.peer.choice import settle
from cednode.peer.ending import Ending
from cednode.peer.loop import Parts, Reported, Scripted, ScriptPreparation
from cednode.peer.plan import Plan
from cednode.peer.planning import conditions
from cednode.peer.preparation import Restart, make_learner
from cednode.peer.setup import Survey
from cednode.peer.timing import Timing
from cednode.vectors import Vector


@dataclass(frozen=True)
class Layout:
    """Of the start: the trained entries, then the frozen ones, then the buffers."""

    trained: int
    frozen: int
    is_adaptive: bool  # whether the optimizer divides a gradient by its own size, as Adam does
    shapes: Sequence[Shape]  # of the trained tensors
    may_whiten: bool  # whether `auto` may choose that
    is_sgd: bool


@dataclass(frozen=True)
class Attached(Scripted):
    moves: Moves
    ending: Ending
    batches: int  # in the longest data loader of any node


class AttachedPreparation(ScriptPreparation[Attached]):
    def __init__(
        self, job: Job, node: str, start: Vector, layout: Layout, restart: Restart
    ) -> None:
        super().__init__(job, node, start, Parts([layout.trained], rule=RULE_FOR_NEW_JOBS), restart)
        self.trail = Trail(self._trained(start))
        self._layout = layout

    def fingerprint(self, agreed: Sequence[bytes]) -> str:
        return setup.digest(self._frozen(agreed)[: self._layout.frozen])

    def start_on_resuming(self, agreed: Sequence[bytes]) -> Vector:
        """Only its frozen part counts, since a checkpoint has the rest."""
        return setup.common_start(agreed, self._own, resumed=True)

    def _given(self) -> Mapping[str, float]:
        return {**self.job.method.given, "lr": 1.0}

    def _settled(self, size: int, timing: Timing) -> Job:
        return settle(self.job, size, timing, self._layout.may_whiten, self._layout.is_sgd)

    def _plan(self, job: Job, survey: Survey, size: int, timing: Timing) -> Plan:
        plan = super()._plan(job, survey, size, timing)
        nodes, whitens = len(job.graph.nodes), bool(job.method.whiten)
        gain = job.method.gain or choose_gain(nodes, self._layout.is_adaptive, whitens)
        known, gamma = conditions(job, survey, size), dict(plan.parameters)["gamma"]
        if known.mean_gain > 1 and gamma != 1:
            raise BadInput(f"method.mean_gain needs `gamma: 1`, and this job's is {gamma:g}")
        outlook = choose_outlook(known, gain, job.method.momentum or 0.0, gamma, whitens)
        scales = tuple(map(choose_scale, timing.scales))
        return replace(plan, gain=gain, scales=scales, outlook=outlook, whitens=whitens)

    def _prepared(self, job: Job, plan: Plan, start: Vector, agreed: Sequence[bytes]) -> Attached:
        steps, lag = plan.cadence.local_steps, plan.cadence.lag

        def make_moves(method: Method, compressor: Compressor) -> Moves:
            assert isinstance(method, CedEf)
            rank, shapes = job.graph.rank[self.node], self._layout.shapes
            anchor = Anchor(method, plan.outlook, lag, rank, bool(plan.cadence.overlap), shapes)
            delta, shapes = compressor.usual_delta, shapes if plan.whitens else ()
            return Moves(method, anchor, self.trail, steps, bool(lag), plan.gain, delta, shapes)

        ending = Ending(lag + 1 if plan.outlook.is_common else job.rounds_to_spread, lag)
        start = self._trained(start)
        learner = make_learner(job, self.node, plan, start, None, [ending], make_moves)
        assert isinstance(learner.local, Moves)
        batches = setup.result(Timing, agreed).batches
        return Attached(job, self.node, plan, learner, Reported(), learner.local, ending, batches)
