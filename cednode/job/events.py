"""A script of departures, returns and broken links, for the simulator."""

from dataclasses import dataclass
from pathlib import Path

from cednode.errors import BadInput, quoted, suggest
from cednode.graph import Graph
from cednode.job.document import Value, check_version, read_document
from cednode.job.job import Job

_KINDS = ("leave", "return", "replace", "cut", "mend")


@dataclass(frozen=True)
class Event:
    round: int  # it happens before this round
    kind: str
    nodes: tuple[str, ...]  # one, or the ends of an edge


def load_events(path: Path, job: Job) -> list[Event]:
    if job.on_peer_loss != "evict":
        raise BadInput(f"{job.path}: events need `on_peer_loss: evict`")
    fields = read_document(path).fields(("version", "events"), required=("events",))
    check_version(fields)
    listed = [(_event(item, job), item) for item in fields["events"].items()]
    listed.sort(key=lambda pair: pair[0].round)
    first_kinds = {event.nodes: event.kind for event, _ in reversed(listed)}
    absent = [n for n in sorted(job.graph.late) if first_kinds.get((n,)) in ("return", "replace")]
    out: set[tuple[str, ...]] = {(node,) for node in absent}
    for event, item in listed:
        if (event.nodes in out) == (event.kind in ("leave", "cut")):
            state = "out already" if event.nodes in out else "not out"
            item.fail(f"{'-'.join(event.nodes)} is {state} in round {event.round:,}")
        out ^= {event.nodes}
        if all((node,) in out for node in job.graph.nodes):
            item.fail("no node would be left")
    return [Event(0, "leave", (node,)) for node in absent] + [event for event, _ in listed]


def _event(item: Value, job: Job) -> Event:
    fields = item.fields(("round", *_KINDS), required=("round",))
    round = fields.pop("round").whole(1, job.rounds - 1)
    if len(fields) != 1:
        item.fail(f"an event has a round and one of {', '.join(_KINDS)}")
    ((kind, value),) = fields.items()
    if kind not in ("cut", "mend"):
        return Event(round, kind, (_node(value, job.graph),))
    ends = tuple(sorted(_node(end, job.graph) for end in value.items()))
    if len(ends) != 2 or ends[1] not in job.graph.neighbors[ends[0]]:
        value.fail(f"the topology has no edge {'-'.join(ends)}")
    return Event(round, kind, ends)


def _node(value: Value, graph: Graph) -> str:
    if (node := value.text("a node id")) not in graph.rank:
        value.fail(f"unknown node {quoted(node)}; {suggest(node, graph.nodes)}")
    return node
