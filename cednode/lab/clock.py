"""Predicts how long rounds take on a topology's emulated links."""

from cednode.graph.links import Lane, LinkModel
from cednode.job import Topology

_MOST_PLAYED = 200_000  # messages; a longer run goes on at the pace of the second half of those
# gRPC and the event loop, from the end of one node's step to the start of the next one's.
_HANDOVER = 0.001


def predict_seconds(topology: Topology, rounds: int, wire_bytes: int, compute: float) -> float:
    """Plays the barrier with a core for each node. `compute` is a node's time for a round."""
    graph = topology.graph
    lanes = {
        (a, b): Lane(topology.link(a, b) or LinkModel(), f"{a} {b}")
        for a in graph.nodes
        for b in graph.neighbors[a]
    }
    played = min(rounds, max(20, _MOST_PLAYED // max(1, len(lanes))), 2000)
    clocks, ends = dict.fromkeys(graph.nodes, 0.0), [0.0]
    for _ in range(played):
        sent = {node: now + compute + topology.hosts[node].delay for node, now in clocks.items()}
        clocks = dict(sent)
        for (a, b), lane in lanes.items():
            clocks[b] = max(clocks[b], lane.arrival(sent[a], wire_bytes) + _HANDOVER)
        ends.append(max(clocks.values()))
    pace = (ends[-1] - ends[played // 2]) / (played - played // 2)
    return ends[-1] + (rounds - played) * pace
