"""What the nodes agree on before round 0, stage by stage.

First comes a census of the rows. It fixes their encoding, and with it each node's objective. Then
comes a survey of the objectives, from which the method's parameters follow. Last, if the survey
shows that the nodes would start from different models, the root sends its own. After a blow-up,
the node with the latest good model sends that, and the rounds go on from there.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from hashlib import blake2b
from typing import Any, TypeVar

import msgspec
import numpy as np

from cednode.compress import Compressor
from cednode.errors import BadInput, Malformed
from cednode.graph import Graph
from cednode.job.job import MAX_ROUNDS
from cednode.methods import Conditions, Curvature
from cednode.problems.census import Census, first_two
from cednode.vectors import Vector

MAX_SUMMARY_BYTES = 256 << 20


@dataclass(frozen=True)
class Restart:
    """What a node brings to set-up from the run that diverged in its folder."""

    count: int = 0  # of the restarts so far, this one included
    round: int = 0
    model: Vector | None = None  # its last good one, of that round


NO_RESTART = Restart()


class Survey(msgspec.Struct, frozen=True):
    shapes: list[str]  # of the model; a second entry means that the nodes disagree
    starts: list[str]  # digests of the starting model, likewise
    # The gap and the width, from the root alone: eigenvalues differ in their last bits between
    # machines, and every node must use the very same γ.
    spectrum: tuple[float, float] | None
    start_loss: float = 0.0  # the largest at any node
    curvature: Curvature | None = None  # likewise
    stochastic: bool = False
    # Whether all nodes ask for the brisk rule. A node or a checkpoint of a release that has only
    # the safe one says nothing here, and so the run keeps to that.
    brisk: bool = False
    restarts: int = 0
    first_round: int = 0  # of the latest good model
    good_model_at: str = ""

    def __post_init__(self) -> None:
        curvature = astuple(self.curvature) if self.curvature else ()
        if not all(
            0 <= n < math.inf for n in [self.start_loss, *curvature, *(self.spectrum or ())]
        ):
            raise ValueError("a bound is negative or not finite")
        if not (0 <= self.restarts < 2**31 and 0 <= self.first_round <= MAX_ROUNDS):
            raise ValueError("a count is out of range")

    @classmethod
    def of(
        cls, graph: Graph, node: str, start: Vector, restart: Restart = NO_RESTART, **objective: Any
    ) -> "Survey":
        is_root = graph.parents[node] is None
        spectrum = (graph.spectral_gap, graph.spectral_width) if is_root else None
        return cls(
            [f"{start.size:,} {start.dtype} parameters"],
            [digest(start)],
            spectrum,
            restarts=restart.count,
            first_round=restart.round,
            good_model_at=node if restart.round else "",
            **objective,
        )

    def conditions(self, compressor: Compressor) -> Conditions:
        if not self.spectrum or not min(self.spectrum):
            raise BadInput("topology: the weights are too small to join the nodes")
        return Conditions(
            compressor.delta, *self.spectrum, self.curvature, compressor.blind, self.brisk
        )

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
            all(part.brisk for part in parts),
            max(part.restarts for part in parts),
            latest.first_round,
            latest.good_model_at,
        )


class Start(msgspec.Struct, frozen=True):
    model: bytes = b""

    @classmethod
    def of(
        cls, graph: Graph, node: str, start: Vector, survey: Survey, restart: Restart = NO_RESTART
    ) -> "Start":
        if len(survey.shapes) > 1:
            raise BadInput(
                f"the nodes' models differ: {' at one node, '.join(survey.shapes)} at another"
            )
        if survey.first_round:
            model = restart.model if node == survey.good_model_at else None
        else:
            model = start if graph.parents[node] is None and len(survey.starts) > 1 else None
        return cls(b"" if model is None else _little_endian(model).tobytes())

    @classmethod
    def merge(cls, parts: Sequence["Start"]) -> "Start":
        return max(parts, key=lambda part: len(part.model))


STAGES = (Census, Survey, Start)
Stage = TypeVar("Stage", Census, Survey, Start)


def encode(summary: Census | Survey | Start) -> bytes:
    if len(body := msgspec.msgpack.encode(summary)) > MAX_SUMMARY_BYTES:
        remedy = "seed all nodes alike" if isinstance(summary, Start) else "do not standardize"
        raise BadInput(
            f"set-up would send over the limit of {MAX_SUMMARY_BYTES >> 20} MiB; {remedy}"
        )
    return body


def result(kind: type[Stage], agreed: Sequence[bytes]) -> Stage:
    return msgspec.msgpack.decode(agreed[STAGES.index(kind)], type=kind)


def merge(stage: int, bodies: Sequence[bytes]) -> bytes:
    """Takes a node's own summary, then its children's."""
    kind: Any = STAGES[stage]
    try:
        return encode(kind.merge([msgspec.msgpack.decode(body, type=kind) for body in bodies]))
    except ValueError as error:
        raise BadInput(f"the nodes' summaries cannot be merged: {error}") from None


def check(stage: int, body: bytes) -> None:
    if stage >= len(STAGES):
        raise Malformed(f"there is no set-up stage {stage}")
    try:
        msgspec.msgpack.decode(body, type=STAGES[stage])
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Malformed(f"a set-up summary cannot be read: {error}") from None


def common_start(agreed: Sequence[bytes], own: Vector, resumed: bool) -> Vector:
    """The model that all nodes start from. On a resume, a checkpoint is about to replace it."""
    sent, survey = result(Start, agreed).model, result(Survey, agreed)
    start = np.frombuffer(sent, _little_endian(own).dtype) if len(sent) == own.nbytes else own
    if survey.first_round:
        is_agreed = start is not own and bool(np.isfinite(start).all())
    else:
        is_agreed = [digest(start)] == survey.starts[:1]
    if not (resumed or is_agreed):
        raise BadInput("this node's starting model is not the one that it had at set-up")
    return start


def digest(vector: Vector) -> str:
    return blake2b(_little_endian(vector).data, digest_size=16).hexdigest()


def _little_endian(vector: Vector) -> Vector:
    return np.ascontiguousarray(vector, vector.dtype.newbyteorder("<"))
