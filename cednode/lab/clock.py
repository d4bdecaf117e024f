"""Predicts how long rounds take on a topology's emulated links."""

from collections import deque

from cednode.graph.links import Lane, LinkModel
from cednode.job import Job, Topology
from cednode.peer.in_rounds.tree import tree_around

_MOST_PLAYED = 200_000  # messages; a longer run goes on at the pace of the second half of those
# gRPC and the event loop, from the end of one node's step to the start of the next one's.
_HANDOVER = 0.001


def predict_run(job: Job, rounds: int, wire_bytes: int, compute: float, model_bytes: int) -> float:
    """The job's rounds, and its average if it has one."""
    topology, method = job.topology, job.method
    seconds = predict_seconds(topology, rounds, wire_bytes, compute, method.local_steps, method.lag)
    if job.finish != "average":
        return seconds
    reached: dict[str, float] = {}
    for node, children in tree_around(job.graph.nodes[0], job.graph, job.graph.neighbors).items():
        for child in children:
            lane = Lane(topology.link(node, child) or LinkModel(), f"{node} {child}")
            reached[child] = reached.get(node, 0.0) + lane.arrival(0.0, model_bytes) + _HANDOVER
    return seconds + 2 * max(reached.values(), default=0.0)


def predict_seconds(
    topology: Topology,
    rounds: int,
    wire_bytes: int,
    compute: float,
    local_steps: int = 1,
    lag: int = 0,
) -> float:
    """Plays the barrier with a core for each node. `compute` is a node's time for a round."""
    graph = topology.graph
    lanes = {
        (a, b): Lane(topology.link(a, b) or LinkModel(), f"{a} {b}")
        for a in graph.nodes
        for b in graph.neighbors[a]
    }
    played = min(rounds, max(20 * (lag + 1), _MOST_PLAYED // max(1, len(lanes))), 2000)
    clocks, ends = dict.fromkeys(graph.nodes, 0.0), [0.0]
    work = {node: compute + local_steps * host.delay for node, host in topology.hosts.items()}
    arrivals: deque[dict[str, float]] = deque([{}] * lag)
    for _ in range(played):
        sent = {node: now + work[node] for node, now in clocks.items()}
        arrivals.append(last := dict.fromkeys(sent, 0.0))
        for (a, b), lane in lanes.items():
            last[b] = max(last[b], lane.arrival(sent[a], wire_bytes) + _HANDOVER)
        due = arrivals.popleft()
        clocks = {node: max(now, due.get(node, 0.0)) for node, now in sent.items()}
        ends.append(max(clocks.values()))
    pace = (ends[-1] - ends[played // 2]) / (played - played // 2)
    return ends[-1] + (rounds - played) * pace
