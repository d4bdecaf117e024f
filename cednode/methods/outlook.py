"""The part of a plan that places an attached optimizer's anchor."""

from dataclasses import dataclass

MAX_GAIN = 100.0
MAX_MOMENTUM = 0.99


@dataclass(frozen=True)
class Outlook:
    """By default, the anchor is x."""

    pending: float = 1.0  # the share that it counts of the node's own messages under way
    error: float = 0.0  # and of its error memory
    momentum: float = 0.0
    is_common: bool = False  # whether each node hears all others, and takes their plain mean
    mean_gain: float = 1.0  # on the weak directions of that mean

    def __post_init__(self) -> None:
        shares = self.pending, self.error, self.momentum / MAX_MOMENTUM
        if not all(0 <= share <= 1 for share in shares):
            raise ValueError("a share or the momentum is out of range")
        if not 1 <= self.mean_gain <= (MAX_GAIN if self.is_common else 1):
            raise ValueError("the gain on the mean is out of range, or there is no common mean")
