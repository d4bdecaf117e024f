"""What set-up learns of the nodes' objectives and starting models."""

import math
from collections.abc import Sequence
from dataclasses import astuple

import msgspec

from cednode.compress import Compressor
from cednode.errors import BadInput
from cednode.graph import Graph
from cednode.job.job import MAX_ROUNDS
from cednode.methods import RULES, Conditions, Curvature
from cednode.problems.census import first_two
from cednode.vectors import Vector, digest


class Survey(msgspec.Struct, frozen=True):
    shapes: list[str]  # of the model; a second entry means that the nodes disagree
    starts: list[str]  # digests of the starting model, likewise
    # The gap and the width, from the root alone: eigenvalues differ in their last bits between
    # machines, and every node must use the very same γ.
    spectrum: tuple[float, float] | None
    start_loss: float = 0.0  # the largest at any node
    curvature: Curvature | None = None  # likewise
    stochastic: bool = False
    rule: str = RULES[0]  # the one that all nodes ask for, or else the oldest
    reads_plans: bool = False  # true from each node that does
    restarts: int = 0
    first_round: int = 0  # of the latest good model, or the end of the last generation
    good_model_at: str = ""
    first_step: int | None = None  # of that model; None if each round was one step
    generation: int = 0

    def __post_init__(self) -> None:
        curvature = astuple(self.curvature) if self.curvature else ()
        if not all(
            0 <= n < math.inf for n in [self.start_loss, *curvature, *(self.spectrum or ())]
        ):
            raise ValueError("a bound is negative or not finite")
        is_countable = 0 <= self.restarts < 2**31 and 0 <= self.generation < 2**31
        if not (is_countable and 0 <= self.first_round <= MAX_ROUNDS):
            raise ValueError("a count is out of range")
        if self.rule not in RULES:
            raise ValueError("there is no such rule")

    @property
    def steps_so_far(self) -> int:
        return self.first_round if self.first_step is None else max(0, self.first_step)

    @classmethod
    def of(cls, graph: Graph, node: str, start: Vector) -> "Survey":
        is_root = node == graph.root
        spectrum = (graph.spectral_gap, graph.spectral_width) if is_root else None
        shape = f"{start.size:,} {start.dtype} parameters"
        return cls([shape], [digest(start)], spectrum, reads_plans=True)

    def conditions(self, compressor: Compressor) -> Conditions:
        if not self.spectrum or not min(self.spectrum):
            raise BadInput("topology: the weights are too small to join the nodes")
        known = Conditions(compressor.delta, *self.spectrum, self.curvature, compressor.blind)
        return known.under(self.rule)

    @classmethod
    def merge(cls, parts: Sequence["Survey"]) -> "Survey":
        bounds = [astuple(part.curvature) for part in parts if part.curvature]
        latest = max(parts, key=lambda part: part.first_round)
        return cls(
            first_two(shape for part in parts for shape in part.shapes),
            first_two(start for part in parts for start in part.starts),
            parts[0].spectrum,
            max(part.start_loss for part in parts),
            Curvature(*map(max, zip(*bounds, strict=True))) if len(bounds) == len(parts) else None,
            any(part.stochastic for part in parts),
            parts[0].rule if len({part.rule for part in parts}) == 1 else RULES[0],
            all(part.reads_plans for part in parts),
            max(part.restarts for part in parts),
            latest.first_round,
            latest.good_model_at,
            latest.first_step,
            parts[0].generation,
        )
