"""Limits on what a node or an edge may use up."""

import math
import re
from dataclasses import dataclass
from typing import NamedTuple

from cednode.job.document import Value, read_all

_SPANS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_BYTES = {
    f"{prefix}b": float(size)
    for power, letter in enumerate("kmgt", 1)
    for prefix, size in (("", 1), (letter, 1000**power), (f"{letter}i", 1024**power))
}
_RATES = {f"{unit}/{span}": size for unit, size in _BYTES.items() for span in _SPANS}


class Allowance(NamedTuple):
    """So many bytes in so many seconds."""

    bytes: float
    seconds: float

    @property
    def rate(self) -> float:
        return self.bytes / self.seconds

    def __str__(self) -> str:
        span = next(name for name, seconds in _SPANS.items() if seconds == self.seconds)
        unit, size = ("MB", 1e6) if self.bytes >= 1e6 else ("kB", 1e3)
        return f"{self.bytes / size:.12g}{unit}/{span}"


# With less, an edge's pings would be so rare that routers forget its connection.
LEAST = Allowance(1e6, _SPANS["d"])


@dataclass(frozen=True)
class Budget:
    """Of a node."""

    cpu: float | None = None  # the share of one core
    writes: Allowance | None = None

    def within(self, usual: "Budget") -> "Budget":
        """A key that it lacks is taken from there."""
        return Budget(self.cpu or usual.cpu, self.writes or usual.writes)

    def spelled(self) -> dict[str, object] | None:
        cpu, writes = self.cpu and f"{100 * self.cpu:.12g}%", self.writes and str(self.writes)
        return {"cpu": cpu, "writes": writes} if cpu or writes else None


def read_allowance(value: Value) -> Allowance:
    what = "bytes in a span, such as 50MB/d; the spans are /d, /h, /min and /s"
    span = re.search(r"B/(\w+)$", value.text(what))  # as is usual, a small b would mean bits
    if not span or not 0 < (count := value.quantity(_RATES, what)) < math.inf:
        value.expected(what)
    if (allowance := Allowance(count, _SPANS[span[1].lower()])).rate < LEAST.rate:
        value.fail(
            f"this is too little to keep an edge open or a model saved; give at least {LEAST}"
        )
    return allowance


def read_budget(value: Value) -> Budget:
    readers = {"cpu": _core_share, "writes": read_allowance}
    return Budget(**read_all(value.fields(readers), readers))


def _core_share(value: Value) -> float:
    what = "a share of one core from 1%, such as 10%"
    if (share := value.quantity({"%": 0.01}, what)) < 0.01:
        value.expected(what)
    return share
