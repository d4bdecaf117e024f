"""What the nodes agree on before round 0, stage by stage.

First comes a census of the rows. It fixes their encoding, and with it each node's objective. Then
comes a survey of the objectives, from which the method's parameters follow.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple
from typing import Any, TypeVar

import msgspec

from cednode.errors import BadInput, Malformed
from cednode.methods import Curvature
from cednode.problems.census import Census

MAX_SUMMARY_BYTES = 256 << 20


class Survey(msgspec.Struct, frozen=True):
    start_loss: float  # the largest at any node
    curvature: Curvature  # likewise
    # The gap and the width, from the root alone: eigenvalues differ in their last bits between
    # machines, and every node must use the very same γ.
    spectrum: tuple[float, float] | None

    def __post_init__(self) -> None:
        numbers = [self.start_loss, *astuple(self.curvature), *(self.spectrum or ())]
        if not all(0 <= number < math.inf for number in numbers):
            raise ValueError("a bound is negative or not finite")

    @classmethod
    def merge(cls, parts: Sequence["Survey"]) -> "Survey":
        bounds = zip(*(astuple(part.curvature) for part in parts), strict=True)
        start_loss = max(part.start_loss for part in parts)
        return cls(start_loss, Curvature(*map(max, bounds)), parts[0].spectrum)


STAGES = (Census, Survey)
Stage = TypeVar("Stage", Census, Survey)


def encode(summary: Census | Survey) -> bytes:
    if len(body := msgspec.msgpack.encode(summary)) > MAX_SUMMARY_BYTES:
        raise BadInput(
            f"the summary of the data is over the limit of {MAX_SUMMARY_BYTES >> 20} MiB; "
            "set problem.standardize to false"
        )
    return body


def result(kind: type[Stage], agreed: Sequence[bytes]) -> Stage:
    return msgspec.msgpack.decode(agreed[STAGES.index(kind)], type=kind)


def merge(stage: int, bodies: Sequence[bytes]) -> bytes:
    """Takes a node's own summary, then its children's."""
    kind: Any = STAGES[stage]
    return encode(kind.merge([msgspec.msgpack.decode(body, type=kind) for body in bodies]))


def check(stage: int, body: bytes) -> None:
    if stage >= len(STAGES):
        raise Malformed(f"there is no set-up stage {stage}")
    try:
        msgspec.msgpack.decode(body, type=STAGES[stage])
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Malformed(f"a set-up summary cannot be read: {error}") from None
