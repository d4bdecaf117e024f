"""One node's share of a job: from its rows to its summaries, its learner and its gradients."""

from collections.abc import Sequence

from cednode.compress import make_compressor
from cednode.dice import Dice
from cednode.errors import BadInput, Diverged
from cednode.job import Job
from cednode.methods import METHODS, Conditions
from cednode.peer import setup
from cednode.peer.learner import Learner
from cednode.peer.setup import Survey
from cednode.problems.census import Census
from cednode.problems.encoding import Encoding
from cednode.problems.linear import OBJECTIVES, LinearObjective
from cednode.problems.table import Table
from cednode.vectors import Vector

# A loss this many times the worst at the start is a blow-up, not an overshoot.
_BLOW_UP = 1e4


class Agent:
    """Call `summarize` for each stage that is not agreed yet, then `begin`."""

    objective: LinearObjective
    learner: Learner

    def __init__(self, job: Job, node: str, table: Table) -> None:
        self.job = job
        self.node = node
        self.table = table
        self._batches = Dice(job.seed, "batch", node)

    @property
    def x(self) -> Vector:
        return self.learner.method.x

    def summarize(self, agreed: Sequence[bytes]) -> bytes:
        """This node's summary for the stage after those `agreed`."""
        if not agreed:
            return setup.encode(Census.of(self.table, self.job.problem))
        self._encode_rows(agreed)
        graph, objective = self.job.graph, self.objective
        is_root = graph.parents[self.node] is None
        spectrum = (graph.spectral_gap, graph.spectral_width) if is_root else None
        start_loss = objective.quick_loss(objective.initial())
        return setup.encode(Survey(start_loss, objective.curvature(), spectrum))

    def begin(self, agreed: Sequence[bytes]) -> None:
        self._encode_rows(agreed)
        job, survey = self.job, setup.result(Survey, agreed)
        if not survey.spectrum or not survey.curvature.mean:
            raise BadInput("problem.data: every feature is zero, so there is nothing to learn")
        start = self.objective.initial()
        compressor = make_compressor(job.compression, start.size)
        method = METHODS[job.method.name]
        conditions = Conditions(
            compressor.delta, *survey.spectrum, survey.curvature, compressor.blind
        )
        self.learner = Learner(
            method(start, method.choose(job.method.given, conditions)),
            compressor,
            list(job.graph.neighbors[self.node].values()),
            Dice(job.seed, "compression", self.node),
        )
        self.start_loss = survey.start_loss

    def gradient(self, round: int, x: Vector) -> Vector:
        return self.objective.gradient(x, self._batches.at(round))

    def checked_loss(self) -> float:
        loss = self.objective.quick_loss(self.x)
        if not loss <= _BLOW_UP * self.start_loss:
            raise Diverged(f"its loss rose from at most {self.start_loss:.3g} to {loss:.3g}")
        return loss

    def objective_on(self, table: Table) -> LinearObjective:
        """The same objective on other rows, such as a test set."""
        return type(self.objective)(self.job.problem, self.objective.encoding, table)

    def _encode_rows(self, agreed: Sequence[bytes]) -> None:
        if not hasattr(self, "objective"):
            spec = self.job.problem
            encoding = Encoding(setup.result(Census, agreed), spec)
            self.objective = OBJECTIVES[spec.kind](spec, encoding, self.table)


def explain_divergence(error: Diverged, node: str, round: int, learner: Learner) -> Diverged:
    return Diverged(f"node {node} diverged in round {round:,}: {error}; {learner.method.advice()}")


def assemble(job: Job, tables: Sequence[Table]) -> list[Agent]:
    """Sets up all nodes in one process, merging in the very order that a network does."""
    graph = job.graph
    agents = [Agent(job, node, table) for node, table in zip(graph.nodes, tables, strict=True)]
    agreed: list[bytes] = []
    for stage in range(len(setup.STAGES)):
        reports: dict[str, bytes] = {}
        for node in reversed(graph.parents):
            own = agents[graph.rank[node]].summarize(agreed)
            reports[node] = setup.merge(stage, [own, *map(reports.pop, graph.children(node))])
        agreed.append(reports[graph.nodes[0]])
    for agent in agents:
        agent.begin(agreed)
    return agents
