"""Set-up without a network."""

from collections.abc import Callable, Sequence

from cednode.job import Job
from cednode.peer.plans.timing import Timing
from cednode.peer.set_up import stages
from cednode.peer.set_up.trainer import ProblemPreparation, Trainer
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
    for stage in range(stages.count_stages(job)):
        reports: dict[str, bytes] = {}
        for node in reversed(graph.parents):
            each, is_timing = nodes[graph.rank[node]], stages.is_timing_next(agreed)
            own = stages.encode(measure(each, agreed)) if is_timing else each.summarize(agreed)
            reports[node] = stages.merge(stage, [own, *map(reports.pop, graph.children(node))])
        agreed.append(reports[graph.root])
    return [node.conclude(agreed) for node in nodes], agreed
