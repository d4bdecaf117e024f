"""What the nodes agree on before round 0, stage by stage.

First comes a census of the rows. It fixes their encoding, and with it each node's objective. Then
comes a survey of the objectives. Last, the root makes the plan from that survey. If the nodes would
start from different models, it sends its own too. After a blow-up, the node with the latest good
model sends that instead, and the rounds go on from there.

A script that begins to train more parameters ends its run, and sets up the next generation of it,
whose rounds also go on from there.

With `auto` or an attached optimizer, the plan waits for two more stages: the nodes' timings are
merged, and the root then makes it from those too.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple
from hashlib import blake2b
from typing import Any, TypeVar

import msgspec
import numpy as np

from cednode.compress import Compressor
from cednode.errors import BadInput, Malformed
from cednode.graph import Graph
from cednode.job.job import MAX_ROUNDS, Job
from cednode.methods import RULES, Conditions, Curvature
from cednode.peer import legacy
from cednode.peer.plan import Plan
from cednode.peer.timing import Timing
from cednode.problems.census import Census, first_two
from cednode.problems.manifest import Manifest
from cednode.vectors import Vector

MAX_SUMMARY_BYTES = 256 << 20
MAX_MODEL_BYTES = MAX_SUMMARY_BYTES - 1024  # leaves room for the plan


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
    reads_plans: bool = False  # whether no node is of a release before plans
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


class Start(msgspec.Struct, frozen=True):
    model: bytes = b""  # empty if all nodes have it already
    plan: Plan | None = None  # None if the root is of a release before plans
    has_new_defaults: bool = False  # whether such a release would have chosen otherwise

    @classmethod
    def of(
        cls, model: Vector | None, plan: Plan | None = None, has_new_defaults: bool = False
    ) -> "Start":
        data = b"" if model is None else _little_endian(model).tobytes()
        return cls(data, plan, has_new_defaults)

    @classmethod
    def merge(cls, parts: Sequence["Start"]) -> "Start":
        model = max((part.model for part in parts), key=len)
        return msgspec.structs.replace(parts[0], model=model)


STAGES = (Census, Survey, Start)
STAGES_WITH_AUTO = (*STAGES, Timing, Start)
Stage = TypeVar("Stage", Census, Survey, Start, Timing)


def count_stages(job: Job) -> int:
    return len(STAGES_WITH_AUTO if job.has_late_plan else STAGES)


def is_timing_next(agreed: Sequence[bytes]) -> bool:
    return len(agreed) == STAGES_WITH_AUTO.index(Timing)


def plan_in(agreed: Sequence[bytes]) -> Plan | None:
    """Of a complete set-up. None if the root is of a release before plans."""
    last: Start = _decode(agreed[-1], Start)
    return last.plan


def manifest_in(agreed: Sequence[bytes]) -> Manifest | None:
    """None if a script's tensors go by position."""
    return result(Census, agreed).tensors


def encode(summary: Census | Survey | Start | Timing) -> bytes:
    is_survey = isinstance(summary, Survey)
    fields = legacy.with_rule_flag(msgspec.to_builtins(summary)) if is_survey else summary
    if len(body := msgspec.msgpack.encode(fields)) > MAX_SUMMARY_BYTES:
        remedy = "seed all nodes alike" if isinstance(summary, Start) else "do not standardize"
        raise BadInput(
            f"set-up would send over the limit of {MAX_SUMMARY_BYTES >> 20} MiB; {remedy}"
        )
    return body


def result(kind: type[Stage], agreed: Sequence[bytes]) -> Stage:
    summary: Stage = _decode(agreed[STAGES_WITH_AUTO.index(kind)], kind)
    return summary


def merge(stage: int, bodies: Sequence[bytes]) -> bytes:
    """Takes a node's own summary, then its children's."""
    kind: Any = STAGES_WITH_AUTO[stage]
    try:
        return encode(kind.merge([_decode(body, kind) for body in bodies]))
    except ValueError as error:
        raise BadInput(f"the nodes' summaries cannot be merged: {error}") from None


def check(stage: int, body: bytes, stages: int = len(STAGES)) -> None:
    if stage >= stages:
        raise Malformed(f"there is no set-up stage {stage}")
    try:
        _decode(body, STAGES_WITH_AUTO[stage])
    except (msgspec.DecodeError, UnicodeError, RecursionError, TypeError) as error:
        raise Malformed(f"a set-up summary cannot be read: {error}") from None


def common_start(agreed: Sequence[bytes], own: Vector, resumed: bool) -> Vector:
    """The model that all nodes start from. On a resume, a checkpoint is about to replace it."""
    sent, survey = result(Start, agreed).model, result(Survey, agreed)
    start = np.frombuffer(sent, _little_endian(own).dtype) if len(sent) == own.nbytes else own
    if survey.good_model_at and 0 < len(sent) < own.nbytes and not len(sent) % own.itemsize:
        trained = np.frombuffer(sent, _little_endian(own).dtype)
        start = np.concatenate([trained, own[trained.size :]])
    if survey.good_model_at:
        is_agreed = start is not own and bool(np.isfinite(start).all())
    else:
        is_agreed = [digest(start)] == survey.starts[:1]
    if not (resumed or is_agreed):
        raise BadInput("this node's starting model is not the one that it had at set-up")
    return start


def digest(vector: Vector) -> str:
    return blake2b(_little_endian(vector).data, digest_size=16).hexdigest()


def _decode(body: bytes, kind: Any) -> Any:
    if kind is Survey:
        return msgspec.convert(legacy.with_rule_name(msgspec.msgpack.decode(body)), Survey)
    return msgspec.msgpack.decode(body, type=kind)


def _little_endian(vector: Vector) -> Vector:
    return np.ascontiguousarray(vector, vector.dtype.newbyteorder("<"))
