"""What every compressor offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any, ClassVar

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
    own: Mapping[str, Any] = field(default_factory=dict, hash=False)  # for the class's constructor

    def kept(self, size: int) -> int:
        """`keep` as a count: a share is rounded up, and a count stops at the model's size."""
        return min(size, self.keep if isinstance(self.keep, int) else math.ceil(self.keep * size))


class Compressor(ABC):
    """An operator C with E‖C(v) − v‖² ≤ (1 − δ)‖v‖², and the bytes that carry C(v).

    C(v) is by definition what `decode` makes of `encode`'s bytes, rounding included. The sender
    must apply that too: were it to use unrounded values, Σy = 0 would break.

    It keeps nothing between calls. Further keyword arguments of `__init__` are keys of the job.
    """

    options: ClassVar[tuple[str, ...]] = ()  # the keys of `Compression` that only this kind reads
    # Whether it loses about 1 − δ of every vector. The others lose that much only of the worst.
    blind: ClassVar[bool] = False
    # A promise that is not inherited: `encode` gives exactly `payload_bytes`, `decode` checks what
    # it reads, and `apply` does what the two do. It spares cednode all checks of its own.
    has_fixed_length: ClassVar[bool] = False

    delta: float
    payload_bytes: int  # the most that `encode` gives

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.has_fixed_length = vars(cls).get("has_fixed_length", False)

    def __init__(self, settings: Compression, size: int) -> None:
        self.size = size
        self._values = (LevelCode if settings.values in LEVEL_BITS else ValueCode)(settings.values)

    @cached_property
    def paper_bits(self) -> int:
        """A message's size as a paper would count it."""
        return 8 * self.payload_bytes

    @property
    def usual_delta(self) -> float:
        """What to fit parameters to, where δ itself is of a case that training never meets."""
        return self.delta

    @abstractmethod
    def encode(self, vector: Vector, randomness: Randomness) -> bytes:
        """At most `payload_bytes` bytes. Raises Diverged rather than send a non-finite value."""

    @abstractmethod
    def decode(self, payload: bytes) -> Update:
        """Reads what `encode` gave. Raises Malformed if it is no valid message."""

    def apply(self, vectors: Vector, rng: np.random.Generator) -> Vector:
        """C along the last axis, without the bytes: for experiments with many nodes at once."""
        rows = vectors.reshape(-1, self.size)
        updates = [self.decode(self.encode(row, lambda: rng)) for row in rows]
        return np.reshape([update.dense(self.size) for update in updates], vectors.shape)
