"""What users are told of a job's budgets, and of a fleet's rest."""

from collections.abc import Iterable, Mapping

from cednode.errors import listing
from cednode.job import Job
from cednode.peer.own_pace.rest import may_rest
from cednode.peer.streams.meter import Meter, cost_of
from cednode.wire.node_pb2 import StatusReply


def describe_budgets(job: Job) -> dict[str, str]:
    """By topic."""
    edges = [
        (
            f"{a}-{b}",
            f"{budget}, at most {Meter(budget).rate * 60 / cost_of(1):,.0f} messages a minute "
            "each way",
        )
        for (a, b), budget in job.topology.budgets.items()
    ]
    nodes = [
        (node, ", ".join(f"{key} {limit}" for key, limit in limits.items() if limit))
        for node in job.graph.nodes
        if (limits := job.budget_of(node).spelled())
    ]
    topics = {
        "edge budgets": _grouped(edges),
        "node budgets": _grouped(nodes),
        "rest": "a node with nothing new to learn is nearly idle" * may_rest(job),
    }
    return {topic: text for topic, text in topics.items() if text}


def describe_rest(replies: Mapping[str, StatusReply]) -> list[str]:
    """Lines about nodes that run."""
    resting = [node for node, reply in replies.items() if reply.is_resting]
    edges = {
        "-".join(sorted((node, edge.node))): edge.budget
        for node, reply in replies.items()
        for edge in reply.neighbors
        if edge.budget
    }
    topics = {"resting, but for new rows": listing(resting), "budgets": _grouped(edges.items())}
    return [f"{topic}: {text}" for topic, text in topics.items() if text]


def _grouped(texts: Iterable[tuple[str, str]]) -> str:
    names: dict[str, list[str]] = {}
    for name, text in texts:
        names.setdefault(text, []).append(name)
    return "; ".join(f"{text} ({listing(each, 3)})" for text, each in names.items())
