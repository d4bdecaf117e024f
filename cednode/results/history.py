"""history.jsonl: a node's progress, a JSON object a line."""

import os
from functools import cache
from pathlib import Path

import msgspec
import numpy as np

from cednode.results.files import reading, replacing, writing
from cednode.rngs import Rngs
from cednode.vectors import Vector

FORMAT_VERSION = 1
_LINES_PER_DOUBLING = 32
_SKETCH_PERIOD = 16 * 257


class Record(msgspec.Struct, frozen=True):
    """Times and bytes are totals since round 0."""

    round: int
    loss: float | None
    seconds: float
    compute_seconds: float
    wait_seconds: float
    messages: int
    payload_bytes: int
    wire_bytes: int
    paper_bits: int
    sketch: list[float] = []
    version: int = FORMAT_VERSION
    figures: dict[str, float] | msgspec.UnsetType = msgspec.UNSET  # that a script has reported
    # At own pace, where `round` counts the steps of the fastest node
    steps: int | msgspec.UnsetType = msgspec.UNSET
    lack_of_say: str | msgspec.UnsetType = msgspec.UNSET


def sketch(x: Vector) -> list[float]:
    """16 signed sums of x. Distances between sketches estimate those between the nodes' models."""
    signs, whole = _signs(), x.size - x.size % _SKETCH_PERIOD
    folded = x[:whole].reshape(-1, _SKETCH_PERIOD).sum(axis=0, dtype=np.float64)
    folded[: x.size - whole] += x[whole:]
    return [float(each) for each in (folded * signs).reshape(-1, 16).sum(axis=0)]


@cache
def _signs() -> Vector:
    return np.where(Rngs(0, "sketch").at(0).bit_generator.random_raw(_SKETCH_PERIOD) % 2, 1.0, -1.0)


def last_recorded(round: int) -> int:
    """Every round at first, then ever fewer: the longest allowed run writes under 1,200 lines."""
    stride = 1 << max(0, round.bit_length() - _LINES_PER_DOUBLING.bit_length())
    return round - round % stride


def is_recorded(round: int) -> bool:
    return last_recorded(round) == round


def read_history(path: Path) -> list[Record]:
    """The whole lines. A power cut may have torn the last ones."""
    return list(filter(None, read_lines(path)))


def read_lines(path: Path) -> list[Record | None]:
    """None stands for a damaged one."""
    with reading(path, "delete it to do without"):
        return list(map(_parse, path.read_bytes().splitlines() if path.exists() else []))


def _parse(line: bytes) -> Record | None:
    try:
        return msgspec.json.decode(line, type=Record)
    except (msgspec.DecodeError, UnicodeError):
        return None


def write_history(path: Path, records: list[Record]) -> None:
    with replacing(path) as file:
        file.write(msgspec.json.Encoder().encode_lines(records))


def cut_history(path: Path, kept: list[Record]) -> None:
    """As `write_history`. If the file begins with these, as it mostly does, it writes no block."""
    lines = msgspec.json.Encoder().encode_lines(kept)
    with writing(path):
        if not path.exists() or not (old := path.read_bytes()).startswith(lines):
            write_history(path, kept)
        elif old != lines:
            os.truncate(path, len(lines))


def append_history(path: Path, record: Record) -> None:
    with writing(path), path.open("ab") as file:
        file.write(msgspec.json.encode(record) + b"\n")
