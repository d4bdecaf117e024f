"""What a peer tells of itself, beside its counts."""

from collections.abc import Mapping
from typing import NamedTuple

from msgspec import Struct


class Overrun(NamedTuple):
    """A step after the run's end."""

    why: str
    is_mistake: bool  # false if the loop could not have known when the run would end


class EdgePace(Struct, frozen=True):
    bytes_a_second: float  # that this end has lately sent
    message_bytes: int
    disagreement: float  # ‖x − m‖ over ‖x‖
    turns: float  # how often each entry has been sent since the node's start, on average


class Pace(NamedTuple):
    steps: int  # the node's own
    steps_a_second: float
    edges: Mapping[str, EdgePace]
    steps_after_end: int  # which have changed nothing
    is_over: bool = False
    is_resting: bool = False
    has_rested: bool = False  # ever
