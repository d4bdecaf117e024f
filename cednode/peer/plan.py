"""The plan: every choice that shapes a run's bits and that the job does not spell out.

The root makes it once, at the end of set-up, and it reaches all nodes beside the starting model. A
checkpoint keeps it with the other results of set-up, so a later release's defaults never touch it.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from msgspec import Struct

from cednode.compress import COMPRESSORS, VALUE_TYPES, Compression, Compressor, make_compressor
from cednode.methods import METHODS, Conditions, Schedule
from cednode.methods.schedule import SHAPES


class Coding(Struct, frozen=True):
    """The job's `compression`, with a share turned into a count."""

    kind: str
    kept: int
    values: str
    levels: int

    def __post_init__(self) -> None:
        is_known = self.kind in COMPRESSORS and self.values in VALUE_TYPES
        if not is_known or self.kept < 1 or not 0 < self.levels < 2**15:
            raise ValueError("there is no such compressor")

    def compressor(self, size: int) -> Compressor:
        return make_compressor(Compression(self.kind, self.kept, self.values, self.levels), size)


class Voting(Struct, frozen=True):
    """How the nodes agree that a `tolerance` is reached."""

    tolerance: float
    hops: int  # the rounds that a vote needs to reach every node
    period: int

    def __post_init__(self) -> None:
        if not 0 < self.hops <= self.period:
            raise ValueError("a vote cannot spread within its period")


class Plan(Struct, frozen=True):
    method: str
    parameters: tuple[tuple[str, float], ...]
    schedule: Schedule
    coding: Coding
    voting: Voting | None

    def __post_init__(self) -> None:
        names, schedule = {name for name, _ in self.parameters}, self.schedule
        if self.method not in METHODS or names != METHODS[self.method].limits.keys():
            raise ValueError("there is no method with these parameters")
        if not all(0 <= value < math.inf for _, value in self.parameters):
            raise ValueError("a parameter is negative or not finite")
        is_sound = schedule.rounds > 0 and 0 < schedule.factor <= 1 and schedule.warmup >= 0
        if schedule.kind not in SHAPES or not is_sound:
            raise ValueError("there is no such schedule")


class Defaults(NamedTuple):
    """The rules that fill in a plan."""

    parameters: Callable[[str, Mapping[str, float], Conditions], dict[str, float]]
    decay: Callable[[float], Schedule]  # of a chosen step with batches, by δ
    vote_period: Callable[[int, float], int]  # by the hops and δ
