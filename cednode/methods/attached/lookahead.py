"""How far an attached optimizer's anchor runs ahead of the messages that have been applied."""

from collections.abc import Mapping

from msgspec import Struct

from cednode.methods.base import Conditions


class Lookahead(Struct, frozen=True):
    """By default, the anchor is x."""

    pending: float = 1.0  # the share that it counts of the node's own messages under way
    error: float = 0.0  # and of its error memory
    is_common: bool = False  # whether each node hears all others, and takes their plain mean

    def __post_init__(self) -> None:
        if not (0 <= self.pending <= 1 and 0 <= self.error <= 1):
            raise ValueError("a share is out of range")


def choose_lookahead(known: Conditions, gamma: float, transforms: Mapping[str, float]) -> Lookahead:
    """A node's own steps foretell the others' messages, but with one node's noise times the gain.

    So the larger the gain, the less of them counts. Under `evict`, the messages count in full.
    """
    gain = transforms.get("gain", 1.0)
    if not known.lag or known.blind:
        pending, error = 1.0, 0.0
    elif "whiten" in transforms and gain > 1:  # the steep directions have had next to no gain
        pending, error = min(1.0, max(0.5, 2 / gain)), 1 / 3
    else:
        pending, error = min(1.0, 1.5 / gain), min(0.25, 0.5 / gain)
    is_common = known.has_common_mean and gamma == 1
    return Lookahead(pending if known.keeps_edges else 1.0, error, is_common)
