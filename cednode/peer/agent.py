"""Set-up without a network."""

from collections.abc import Callable, Sequence
from typing import Any

from cednode.job import Job
from cednode.peer import setup
from cednode.peer.timing import Timing
from cednode.peer.trainer import ProblemPreparation, Trainer
from cednode.problems.objective import Share

Measure = Callable[[ProblemPreparation, Sequence[bytes]], Timing]


def assemble(
    job: Job, shares: Sequence[Share], measure: Measure = lambda *_: Timing()
) -> tuple[list[Trainer], list[bytes]]:
    """Sets up all nodes in one process, merging in the very order that a network does.

    Returns them, and what they agreed on.
    """
    graph = job.graph
    nodes = [ProblemPreparation(job, *each) for each in zip(graph.nodes, shares, strict=True)]
    agreed: list[bytes] = []
    for stage in range(setup.count_stages(job)):
        reports: dict[str, bytes] = {}
        for node in reversed(graph.parents):
            each, is_timing = nodes[graph.rank[node]], setup.is_timing_next(agreed)
            own = setup.encode(measure(each, agreed)) if is_timing else each.summarize(agreed)
            reports[node] = setup.merge(stage, [own, *map(reports.pop, graph.children(node))])
        agreed.append(reports[graph.root])
    return [node.conclude(agreed) for node in nodes], agreed


class Agent(ProblemPreparation):
    """For programs of the first release: after `begin`, it stands for its `Trainer`."""

    _trainer: Trainer | None = None

    def begin(self, agreed: Sequence[bytes], resumed: bool = False) -> None:
        self._trainer = self.conclude(agreed, resumed)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._trainer, name)
