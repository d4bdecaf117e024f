"""What users are told of a fleet's pace: who has too little say, and when to leave rounds."""

from collections.abc import Mapping

from cednode.errors import listing
from cednode.job import Job
from cednode.peer.standing import Pace

_LEAST_SAY = 0.05  # of the fastest node's steps
_LEAST_TURNS = 10  # of each entry, on a node's best edge
_APART = 1e-3  # of the model's length; an edge that is closer has carried enough
_SETTLED = 1000  # steps of the fastest node, before which neither tells much of a run under way
_STANDS_OUT = 3  # times the median

SUGGESTION = "with `pace: own`, it would not hold up the rest"


def lack_of_say(clock: int, pace: Pace | None) -> str | None:
    """Why a node's data may count for too little by now. The optimum itself does not change."""
    if not pace or (clock < _SETTLED and not pace.is_over):
        return None
    steps, turns = (
        pace.steps,
        [edge.turns for edge in pace.edges.values() if edge.disagreement > _APART],
    )
    if steps < _LEAST_SAY * clock and not pace.has_rested:
        return f"it has taken {steps / clock:.1%} as many steps as the fastest node"
    if turns and len(turns) == len(pace.edges) and max(turns) < _LEAST_TURNS:
        return f"no edge has carried its model more than {max(turns):.2g} times"
    return None


def say_warning(reasons: Mapping[str, str | None]) -> str | None:
    """Takes each node's `lack_of_say`."""
    lacking = [f"{node} has little say, since {why}" for node, why in reasons.items() if why]
    advice = "; train for longer, or its data may count for too little"
    return listing(lacking, 3) + advice if lacking else None


def emulated_bottleneck(job: Job, message_bytes: int) -> str | None:
    """The part of a topology that would hold up the others' rounds, if one stands out."""
    topology, seconds = job.topology, {}
    delays = {f"node {node}": host.delay for node, host in topology.hosts.items()}
    for a, b in job.graph.edges:
        link = topology.link(a, b)
        seconds[f"link {a}-{b}"] = (
            link.latency + 8 * message_bytes / link.bandwidth if link else 0.0
        )
    usual = sum(sorted(each.values())[(len(each) - 1) // 2] for each in (delays, seconds) if each)
    part, slowest = max((delays | seconds).items(), key=lambda item: item[1])
    stands_out = slowest > _STANDS_OUT * max(usual, 0.001)
    return f"{part} sets the pace of all rounds; {SUGGESTION}" if stands_out else None
