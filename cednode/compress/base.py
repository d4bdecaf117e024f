"""What every compressor offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar

import numpy as np

from cednode.compress.levels import LEVEL_BITS, LevelCode
from cednode.compress.values import VALUE_TYPES, ValueCode
from cednode.vectors import Update, Vector

VALUE_NAMES = (*VALUE_TYPES, *LEVEL_BITS)

# Called only by the compressors that need randomness; the others do not pay for it.
Randomness = Callable[[], np.random.Generator]


@dataclass(frozen=True)
class Compression:
    """The `compression` section of a job."""

    kind: str = "topk"
    keep: int | Fraction = Fraction(1, 10)
    values: str = "fp16"
    levels: int = 15
    block: int | None = None  # entries that share a scale; None: all
    short_indices: bool = True  # no key of a job; false for a run that began without them

    def kept(self, size: int) -> int:
        """`keep` as a count: a share is rounded up, and a count stops at the model's size."""
        return min(size, self.keep if isinstance(self.keep, int) else math.ceil(self.keep * size))


class Compressor(ABC):
    """An operator C with E‖C(v) − v‖² ≤ (1 − δ)‖v‖², and the bytes that carry C(v).

    C(v) is by definition what `decode` makes of `encode`'s bytes, rounding included. The sender
    must apply that too: were it to use unrounded values, Σy = 0 would break.
    """

    options: ClassVar[tuple[str, ...]] = ()  # the keys of `Compression` that only this kind reads
    # Whether it loses about 1 − δ of every vector. The others lose that much only of the worst.
    blind: ClassVar[bool] = False

    delta: float
    payload_bytes: int
    paper_bits: int

    def __init__(self, settings: Compression, size: int) -> None:
        self.size = size
        self._values = (LevelCode if settings.values in LEVEL_BITS else ValueCode)(settings.values)

    @property
    def usual_delta(self) -> float:
        """What to fit parameters to, where δ itself is of a case that training never meets."""
        return self.delta

    @abstractmethod
    def encode(self, vector: Vector, randomness: Randomness) -> bytes:
        """Exactly `payload_bytes` bytes. Raises Diverged rather than send a non-finite value."""

    @abstractmethod
    def decode(self, payload: bytes) -> Update:
        """Reads `payload_bytes` bytes. Raises Malformed if they are no valid message."""

    @abstractmethod
    def apply(self, vectors: Vector, rng: np.random.Generator) -> Vector:
        """C along the last axis, without the bytes: for experiments with many nodes at once."""
