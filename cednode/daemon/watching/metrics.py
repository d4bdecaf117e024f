"""A node's measures, in Prometheus's format."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing
from itertools import accumulate

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from cednode.daemon.links.link import Link
from cednode.daemon.links.network import Network
from cednode.daemon.watching.measures import BUCKETS, Durations
from cednode.daemon.watching.metrics_server import MetricsServer
from cednode.daemon.watching.state import NodeState
from cednode.job import Address
from cednode.peer.standing import Pace
from cednode.results.pace import lack_of_say

_BY_PEER: list[tuple[str, str, Callable[[Link], float | None]]] = [
    ("peer_up", "1 while the stream to a neighbor is open.", lambda link: link.connected),
    (
        "rtt_seconds",
        "The last round-trip time, through both nodes.",
        lambda link: link.measures.rtt,
    ),
    ("sent_bytes_total", "Bytes sent, with framing.", lambda link: link.measures.sent_bytes),
    ("received_bytes_total", "Bytes received.", lambda link: link.measures.received_bytes),
    ("connections_total", "Streams opened.", lambda link: link.measures.connections),
    ("malformed_frames_total", "Frames refused.", lambda link: link.measures.malformed_frames),
]


def serve_metrics(
    node: NodeState, network: Network, address: Address
) -> AbstractContextManager[MetricsServer]:
    registry = CollectorRegistry()  # its own, so that a second node in this process cannot clash
    registry.register(_NodeCollector(node, network))
    ProcessCollector(registry=registry)
    return closing(MetricsServer(registry, node.peer.node, network, address))


class _NodeCollector(Collector):
    def __init__(self, node: NodeState, network: Network) -> None:
        self._node = node
        self._network = network

    def collect(self) -> Iterator[Metric]:
        node = self._node
        for name, about, value in [
            ("round", "Rounds completed.", node.peer.round),
            ("rounds", "Rounds that the job asks for.", node.job.rounds),
            ("finished", "1 once the model is complete.", node.peer.is_done),
            ("saved_round", "The round of the last checkpoint.", node.peer.saved_round),
            ("uncompressed_bytes_total", "What whole fp16 vectors would have taken.", _whole(node)),
            ("compute_seconds_total", "Time at work, a script's too.", node.tally.compute_seconds),
            ("wait_seconds_total", "Time lost in waiting for neighbors.", node.tally.wait_seconds),
            ("loss", "This node's loss on its own rows.", node.loss),
            ("steps", "Steps that a script has taken.", node.script.steps),
            ("done_ratio", "The share of a script's loop that is done.", node.script.share_done),
            (
                "refused_streams_total",
                "Strangers turned away.",
                self._network.server.refused_streams,
            ),
            *((name, about, read()) for name, (about, read) in list(node.readings.items())),
        ]:
            if value is not None:
                yield _family(name)(f"cednode_{name}", about, value=float(value))

        rounds = HistogramMetricFamily("cednode_round_seconds", "The time that a round takes.")
        rounds.add_metric([], *_histogram(node.round_times))
        yield rounds

        if named := node.script.named:
            figures = GaugeMetricFamily(
                "cednode_figure", "A test score, or a script's figure.", labels=["name"]
            )
            for name, value in named.items():
                figures.add_metric([name], value)
            yield figures

        if pace := node.peer.pace:
            yield from _of_own_pace(pace, node.peer.round)

        if node.job.on_peer_loss == "evict":
            covers = set(node.peer.covers)
            yield GaugeMetricFamily(
                "cednode_covered_nodes", "Nodes that the model learns from.", len(covers)
            )
            members = GaugeMetricFamily(
                "cednode_covers", "1 if it learns from a node.", labels=["member"]
            )
            for member in node.peer.roster.members:
                members.add_metric([member], float(member in covers))
            yield members

        links = {  # a late neighbor is not missed before it has come
            name: link
            for name, link in self._network.links.copy().items()
            if link.measures.connections or not node.peer.is_late(name)
        }
        for name, about, measure in _BY_PEER:
            family = _family(name)(f"cednode_{name}", about, labels=["peer"])
            for neighbor, link in links.items():
                if (value := measure(link)) is not None:
                    family.add_metric([neighbor], float(value))
            yield family

        about = "How long a round waits for a neighbor's message."
        waits = HistogramMetricFamily("cednode_barrier_wait_seconds", about, labels=["peer"])
        for neighbor, link in links.items():
            waits.add_metric([neighbor], *_histogram(link.measures.waits))
        yield waits


def _of_own_pace(pace: Pace, clock: int) -> Iterator[Metric]:
    yield CounterMetricFamily("cednode_own_steps_total", "Steps of this node.", pace.steps)
    lacks = bool(lack_of_say(clock, pace))
    yield GaugeMetricFamily("cednode_lacks_say", "1 if its data may count too little.", lacks)
    for name, about in [
        ("message_bytes", "The length of the last payload."),
        ("disagreement", "The distance from the edge's model, over the model's length."),
    ]:
        family = GaugeMetricFamily(f"cednode_{name}", about, labels=["peer"])
        for neighbor, edge in pace.edges.items():
            family.add_metric([neighbor], getattr(edge, name))
        yield family


def _whole(node: NodeState) -> int | None:
    size = node.peer.model_size
    return None if size is None else 2 * size * node.peer.messages_sent


def _family(name: str) -> type[CounterMetricFamily] | type[GaugeMetricFamily]:
    return CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily


def _histogram(durations: Durations) -> tuple[list[tuple[str, float]], float]:
    bounds = [*map(str, BUCKETS), "+Inf"]
    return list(zip(bounds, accumulate(durations.counts), strict=True)), durations.total
