"""Set-up without a network."""

from collections.abc import Callable, Sequence
from typing import Any

from cednode.job import Job
from cednode.peer.plans.timing import Timing
from cednode.peer.set_up import stages
from cednode.peer.set_up.preparation import Preparation
from cednode.peer.set_up.trainer import ProblemPreparation, Trainer
from cednode.problems.objective import Share

Measure = Callable[[Preparation[Any], Sequence[bytes]], Timing]


def assemble(
    job: Job, shares: Sequence[Share], measure: Measure = lambda *_: Timing()
) -> tuple[list[Trainer], list[bytes]]:
    """Returns the nodes of a job with a problem, and what they agreed on."""
    nodes = [ProblemPreparation(job, *each) for each in zip(job.graph.nodes, shares, strict=True)]
    agreed = agree(job, nodes, measure)
    return [node.conclude(agreed) for node in nodes], agreed


def agree(job: Job, nodes: Sequence[Preparation[Any]], measure: Measure) -> list[bytes]:
    """Sets up all nodes in one process, merging in the very order that a network does."""
    graph = job.graph
    agreed: list[bytes] = []
    for stage in range(stages.count_stages(job)):
        reports: dict[str, bytes] = {}
        for node in reversed(graph.parents):
            each, is_timing = nodes[graph.rank[node]], stages.is_timing_next(agreed)
            own = stages.encode(measure(each, agreed)) if is_timing else each.summarize(agreed)
            reports[node] = stages.merge(stage, [own, *map(reports.pop, graph.children(node))])
        agreed.append(reports[graph.root])
    return agreed
