"""The metrics of a node's rest and of its budgets."""

from collections.abc import Mapping

from cednode.daemon.links.link import Link
from cednode.daemon.storage.thrift import Thrift
from cednode.daemon.watching.state import NodeState


def show_budgets(state: NodeState, links: Mapping[str, Link], thrift: Thrift) -> None:
    peer = state.peer

    def is_resting() -> float | None:
        return pace.is_resting if (pace := peer.pace) else None

    def metered_bytes() -> float | None:
        spent = [link.meter.spent for link in list(links.values()) if link.meter.budget]
        return sum(spent) if spent else None

    state.readings |= {
        "resting": ("1 while it takes only the steps that new rows earn.", is_resting),
        "metered_bytes_total": ("What it has charged to its edges' budgets.", metered_bytes),
        "written_bytes_total": (
            "What it has charged to its budget for writes.",
            lambda: thrift.spent if thrift.budget else None,
        ),
    }
