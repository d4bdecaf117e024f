"""One node's part in a job: from its share of the problem to its summaries and its learner."""

import math
from collections.abc import Mapping, Sequence

from cednode.compress import make_compressor
from cednode.dice import Dice
from cednode.errors import BadInput, Diverged
from cednode.job import Job
from cednode.job.method import MethodSpec
from cednode.methods import METHODS, CedEfByEdge, Schedule
from cednode.peer import setup
from cednode.peer.elastic import ElasticLearner
from cednode.peer.learner import Learner
from cednode.peer.riders import Rider, Scheduled, Tolerance
from cednode.peer.setup import NO_RESTART, Restart, Start, Survey
from cednode.problems.census import Census
from cednode.problems.objective import LocalObjective, Share
from cednode.vectors import Vector

# A loss this many times the worst at the start is a blow-up, not an overshoot.
_BLOW_UP = 1e4


class Agent:
    """Call `summarize` for each stage that is not agreed yet, then `begin`."""

    objective: LocalObjective
    start: Vector
    schedule: Schedule
    learner: Learner

    def __init__(self, job: Job, node: str, share: Share, restart: Restart = NO_RESTART) -> None:
        self.job = job
        self.node = node
        self.share = share
        self.restart = restart
        self._batches = Dice(job.seed, "batch", node)

    @property
    def x(self) -> Vector:
        return self.learner.method.x

    def summarize(self, agreed: Sequence[bytes]) -> bytes:
        """This node's summary for the stage after those `agreed`."""
        if not agreed:
            return setup.encode(self.share.census())
        self._prepare(agreed)
        graph, objective = self.job.graph, self.objective
        if setup.STAGES[len(agreed)] is Start:
            survey = setup.result(Survey, agreed)
            return setup.encode(Start.of(graph, self.node, self.start, survey, self.restart))
        # A warm start may be so good that mere noise would look like a blow-up beside it.
        starts = (self.start, objective.initial()) if objective.has_natural_scale else ()
        survey = Survey.of(
            graph,
            self.node,
            self.start,
            self.restart if self._is_progress(self.restart.model) else Restart(self.restart.count),
            start_loss=max(map(objective.quick_loss, starts), default=0.0),
            curvature=objective.curvature(),
            stochastic=bool(objective.batch),
            brisk=self.job.method.is_brisk(),
        )
        return setup.encode(survey)

    def begin(self, agreed: Sequence[bytes], resumed: bool = False) -> None:
        self._prepare(agreed)
        job, survey = self.job, setup.result(Survey, agreed)
        if survey.curvature and not survey.curvature.mean:
            raise BadInput("problem.data: every feature is zero, so there is nothing to learn")
        self.start = setup.common_start(agreed, self.start, resumed)
        delta = make_compressor(job.compression, self.start.size).delta
        self.schedule = choose_schedule(job.method, survey, delta)
        riders = [] if self.schedule == Schedule() else [Scheduled(self.schedule)]
        self.learner = make_learner(job, self.node, self.start, survey, job.method.given, riders)
        self._start_loss = survey.start_loss
        self.restart = NO_RESTART  # it holds a whole model

    def gradient(self, round: int, x: Vector) -> Vector:
        objective = self.objective
        rng = self._batches.at(round, objective.batch) if objective.is_random else None
        return objective.gradient(x, rng)

    def checked_loss(self) -> float:
        loss = self.objective.quick_loss(self.x)
        if self.objective.has_natural_scale and loss > _BLOW_UP * self._start_loss:
            raise Diverged(f"its loss rose from at most {self._start_loss:.3g} to {loss:.3g}")
        if not math.isfinite(loss):
            raise Diverged(f"its loss is {loss}")
        return loss

    def _is_progress(self, model: Vector | None) -> bool:
        start, loss = self.start, self.objective.quick_loss
        if model is None or (model.shape, model.dtype) != (start.shape, start.dtype):
            return False
        return loss(model) < loss(start)

    def _prepare(self, agreed: Sequence[bytes]) -> None:
        if not hasattr(self, "objective"):
            self.objective = self.share.objective(setup.result(Census, agreed))
            self.start = self.share.start(self.objective)


def choose_schedule(method: MethodSpec, survey: Survey, delta: float) -> Schedule:
    decays = survey.stochastic and not method.gives_step
    return method.schedule or (Schedule.against_noise(delta) if decays else Schedule())


def make_learner(
    job: Job,
    node: str,
    start: Vector,
    survey: Survey,
    given: Mapping[str, float],
    riders: Sequence[Rider],
) -> Learner:
    compressor, method = make_compressor(job.compression, start.size), METHODS[job.method.name]
    graph, evicts = job.graph, job.on_peer_loss == "evict"
    if survey.brisk and job.method.rule == "safe":
        raise BadInput(
            "method.rule is safe, but this run began with the brisk rule; "
            "remove the key, or give all nodes a new --out folder"
        )
    if job.tolerance:
        # As edges drop, what is left may be a single path.
        hops = len(graph.nodes) - 1
        hops = hops if evicts else min(hops, 2 * max(graph.depths.values()))
        riders = [*riders, Tolerance(job.tolerance, hops, compressor.delta, start)]
    parameters = method.choose(given, survey.conditions(compressor))
    weights, dice = list(graph.neighbors[node].values()), Dice(job.seed, "compression", node)
    if evicts:
        return ElasticLearner(
            CedEfByEdge(start, parameters, weights), compressor, graph, node, dice, riders
        )
    return Learner(method(start, parameters), compressor, weights, dice, riders)


def explain_divergence(error: Diverged, node: str, round: int, learner: Learner) -> Diverged:
    return Diverged(f"node {node} diverged in round {round:,}: {error}; {learner.method.advice()}")


def assemble(job: Job, shares: Sequence[Share]) -> tuple[list[Agent], list[bytes]]:
    """Sets up all nodes in one process, merging in the very order that a network does.

    Returns them, and what they agreed on.
    """
    graph = job.graph
    agents = [Agent(job, node, share) for node, share in zip(graph.nodes, shares, strict=True)]
    agreed: list[bytes] = []
    for stage in range(len(setup.STAGES)):
        reports: dict[str, bytes] = {}
        for node in reversed(graph.parents):
            own = agents[graph.rank[node]].summarize(agreed)
            reports[node] = setup.merge(stage, [own, *map(reports.pop, graph.children(node))])
        agreed.append(reports[graph.nodes[0]])
    for agent in agents:
        agent.begin(agreed)
    return agents, agreed
