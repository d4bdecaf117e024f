"""history.jsonl: a node's progress, a JSON object a line."""

from pathlib import Path

import msgspec

from cednode.results.files import replacing, writing

FORMAT_VERSION = 1
_LINES_PER_DOUBLING = 32


class Record(msgspec.Struct, frozen=True):
    """Times and bytes are totals since round 0."""

    round: int
    loss: float | None
    seconds: float
    compute_seconds: float
    wait_seconds: float
    payload_bytes: int
    wire_bytes: int
    paper_bits: int
    version: int = FORMAT_VERSION


def is_recorded(round: int) -> bool:
    """Every round at first, then ever fewer: the longest allowed run writes under 1,200 lines."""
    stride = 1 << max(0, round.bit_length() - _LINES_PER_DOUBLING.bit_length())
    return round % stride == 0


def read_history(path: Path) -> list[Record]:
    """The whole lines. A power cut may have torn the last ones."""
    records = []
    for line in path.read_bytes().splitlines() if path.exists() else []:
        try:
            records.append(msgspec.json.decode(line, type=Record))
        except (msgspec.DecodeError, UnicodeError):
            continue
    return records


def write_history(path: Path, records: list[Record]) -> None:
    with replacing(path) as file:
        file.write(msgspec.json.Encoder().encode_lines(records))


def append_history(path: Path, record: Record) -> None:
    with writing(path), path.open("ab") as file:
        file.write(msgspec.json.encode(record) + b"\n")
