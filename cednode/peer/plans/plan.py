"""The plan: every choice that shapes a run's bits and that the job does not spell out.

The root makes it once, at the end of set-up, and it reaches all nodes beside the starting model. A
checkpoint keeps it with the other results of set-up, so a later release's defaults never touch it.
"""

import math
from collections.abc import Callable, Mapping, Set
from dataclasses import replace
from typing import Any, NamedTuple

from msgspec import UNSET, Struct, UnsetType
from msgspec.structs import astuple

from cednode.compat.members import with_older_plan_fields
from cednode.compress import COMPRESSORS, VALUE_NAMES, Compression, Compressor, make_compressor
from cednode.methods import METHODS, Cadence, Conditions, Schedule, own_rules
from cednode.methods.attached.lookahead import Lookahead
from cednode.methods.attached.transforms import TRANSFORMS, needing_common_model
from cednode.methods.schedule import MAX_BOOST, SHAPES


class Coding(Struct, frozen=True):
    """The job's `compression`, with a share turned into a count."""

    kind: str
    kept: int
    values: str
    levels: int
    block: int | None = None
    short_indices: bool = False

    def __post_init__(self) -> None:
        is_known = self.kind in COMPRESSORS and self.values in VALUE_NAMES
        if not is_known or min(self.kept, self.block or 1) < 1 or not 0 < self.levels < 2**15:
            raise ValueError("there is no such compressor")

    @property
    def settings(self) -> Compression:
        return Compression(*astuple(self))

    def compressor(self, size: int, own: Mapping[str, Any] | None = None) -> Compressor:
        """A class gets its `own` keys from this node's job, and never from the wire."""
        return make_compressor(replace(self.settings, own=own or {}), size)


class Voting(Struct, frozen=True):
    """How the nodes agree that a `tolerance` is reached."""

    tolerance: float
    hops: int  # the rounds that a vote needs to reach every node
    period: int
    steepness: float = 0.0  # turns a node's distance from its neighbors into a gradient

    def __post_init__(self) -> None:
        if not 0 < self.hops <= self.period:
            raise ValueError("a vote cannot spread within its period")


OWN_PACE = "transfers"  # as a plan's method


def _parameters_of(method: str) -> Set[str] | None:
    if method == OWN_PACE:
        return own_rules.PARAMETERS
    return METHODS[method].limits.keys() if method in METHODS else None


@with_older_plan_fields
class Plan(Struct, frozen=True):
    method: str
    parameters: tuple[tuple[str, float], ...]
    schedule: Schedule
    coding: Coding
    voting: Voting | None
    cadence: Cadence = Cadence()
    # For an attached optimizer
    transforms: tuple[tuple[str, float], ...] = ()
    lookahead: Lookahead = Lookahead()
    scales: tuple[float, ...] = ()  # by its tensors: turns y into a gradient, unless it is 0
    asked: dict[str, str] | UnsetType = UNSET  # at own pace: the root's `Job.own_settings`

    def __post_init__(self) -> None:
        names, schedule = {name for name, _ in self.parameters}, self.schedule
        if names != _parameters_of(self.method):
            raise ValueError("there is no method with these parameters")
        if not all(0 <= value < math.inf for _, value in self.parameters):
            raise ValueError("a parameter is negative or not finite")
        if not all(key in TRANSFORMS and TRANSFORMS[key].accepts(v) for key, v in self.transforms):
            raise ValueError("there is no such transform")
        if needing_common_model(dict(self.transforms)) and not self.lookahead.is_common:
            raise ValueError("a transform lacks the common model")
        if not all(0 <= scale < math.inf for scale in self.scales):
            raise ValueError("a scale is negative or not finite")
        is_sound = schedule.rounds > 0 and 0 < schedule.factor <= 1 and schedule.warmup >= 0
        if schedule.kind not in SHAPES or not is_sound or not 1 <= schedule.boost <= MAX_BOOST:
            raise ValueError("there is no such schedule")


class Defaults(NamedTuple):
    """The rules that fill in a plan."""

    parameters: Callable[[str, Mapping[str, float], Conditions], dict[str, float]]
    # Of a chosen step: by the method, its parameters, and whether there are batches
    decay: Callable[[str, Mapping[str, float], Conditions, bool], Schedule]
    vote_period: Callable[[int, float], int]  # by the hops and δ
    short_indices: bool = True
