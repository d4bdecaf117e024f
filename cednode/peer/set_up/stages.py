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

from collections.abc import Sequence
from typing import Any, TypeVar

import msgspec
import numpy as np

from cednode.compat.set_up import incoming, outgoing, ready_checksums
from cednode.errors import BadInput, Malformed
from cednode.job.job import Job
from cednode.peer.plans.plan import Plan
from cednode.peer.plans.survey import Survey
from cednode.peer.plans.timing import Timing
from cednode.problems.census import Census
from cednode.problems.manifest import Manifest
from cednode.vectors import Vector, digest, little_endian

MAX_SUMMARY_BYTES = 256 << 20
MAX_MODEL_BYTES = MAX_SUMMARY_BYTES - 1024  # leaves room for the plan


class Start(msgspec.Struct, frozen=True):
    model: bytes = b""  # empty if all nodes have it already
    plan: Plan | None = None
    has_new_defaults: bool = False  # as `compat.plans.first_plan` has found

    @classmethod
    def of(
        cls, model: Vector | None, plan: Plan | None = None, has_new_defaults: bool = False
    ) -> "Start":
        data = b"" if model is None else little_endian(model).tobytes()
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
    """Of a complete set-up. Where it is None, `compat.plans` has it."""
    last: Start = _decode(agreed[-1], Start)
    return last.plan


def manifest_in(agreed: Sequence[bytes]) -> Manifest | None:
    """None if a script's tensors go by position."""
    return result(Census, agreed).tensors


def is_by_tensor(agreed: Sequence[bytes]) -> bool:
    """Whether it is a run under `attach` that no node of a release before 0.2.0 has set up."""
    return bool((manifest := manifest_in(agreed)) and manifest.has_digests)


def checksums(agreed: Sequence[bytes]) -> list[int]:
    """Of a complete set-up: this node's, and then those of nodes that could not follow it."""
    survey, has_new_defaults = result(Survey, agreed), result(Start, agreed).has_new_defaults
    return ready_checksums(
        agreed, survey.rule, bool(survey.first_round), has_new_defaults, is_by_tensor(agreed)
    )


def encode(summary: Census | Survey | Start | Timing) -> bytes:
    fields: object = summary
    if isinstance(summary, Survey | Start):
        fields = outgoing(msgspec.to_builtins(summary, builtin_types=(bytes,)))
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
    start = np.frombuffer(sent, little_endian(own).dtype) if len(sent) == own.nbytes else own
    if survey.good_model_at and 0 < len(sent) < own.nbytes and not len(sent) % own.itemsize:
        trained = np.frombuffer(sent, little_endian(own).dtype)
        start = np.concatenate([trained, own[trained.size :]])
    if survey.good_model_at:
        is_agreed = start is not own and bool(np.isfinite(start).all())
    else:
        is_agreed = [digest(start)] == survey.starts[:1]
    if not (resumed or is_agreed):
        raise BadInput("this node's starting model is not the one that it had at set-up")
    return start


def _decode(body: bytes, kind: Any) -> Any:
    if kind in (Survey, Start):
        return msgspec.convert(incoming(msgspec.msgpack.decode(body)), kind, builtin_types=(bytes,))
    return msgspec.msgpack.decode(body, type=kind)
