"""What the nodes measure at set-up, for a plan that waits for it."""

import math
from itertools import zip_longest
from typing import Any

from msgspec import Struct
from msgspec.structs import astuple

from cednode.peer.plans.unevenness import Unevenness


class Timing(Struct, frozen=True):
    """In seconds, and each the most at any node or link."""

    step: float = 0.0
    coding: float = 0.0  # to choose, code and decode a tenth of the model
    latency: float = 0.0  # one way
    byte: float = 0.0
    # These are no times, but a script's first steps show them too.
    batches: int = 0  # in its data loader
    scales: tuple[float, ...] = ()  # by tensor: a gradient's size over its step's, at a rate of 1
    unevenness: Unevenness = Unevenness()
    thin: tuple[tuple[str, str], ...] = ()  # edges, for the final average to do without

    def __post_init__(self) -> None:
        if not all(0 <= each < math.inf for each in (*astuple(self)[:-3], *self.scales)):
            raise ValueError("a measure is negative or not finite")

    @classmethod
    def merge(cls, parts: "list[Timing]") -> "Timing":
        *columns, scales, unevenness, thin = zip(*map(astuple, parts), strict=True)
        largest = tuple(map(max, zip_longest(*scales, fillvalue=0.0)))
        merged: list[Any] = [*map(max, columns), largest, sum(unevenness, Unevenness())]
        merged.append(sum(thin, ()))
        return cls(*merged)
