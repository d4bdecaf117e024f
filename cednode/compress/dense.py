"""Compressors that send every entry, with few bits for each."""

import math

import numpy as np

from cednode.compress.base import Compression, Compressor, Randomness
from cednode.compress.bits import pack, packed_length, unpack
from cednode.compress.values import require_sendable
from cednode.errors import Malformed
from cednode.vectors import Update, Vector

SIGN_BLOCK = 64  # unless a job says otherwise, or has chosen its parameters for a single scale


class Uncompressed(Compressor):
    """Rounds the values and drops nothing."""

    has_fixed_length = True

    def __init__(self, settings: Compression, size: int) -> None:
        super().__init__(settings, size)
        self.delta = self._values.fidelity
        self.payload_bytes = self._values.length(size)
        self.paper_bits = self._values.bits * size

    def encode(self, vector: Vector, randomness: Randomness) -> bytes:
        return self._values.encode(vector)

    def decode(self, payload: bytes) -> Update:
        return Update(None, self._values.decode(payload, self.size))

    def apply(self, vectors: Vector, rng: np.random.Generator) -> Vector:
        return self._values.rounded(vectors)


class ScaledSign(Compressor):
    """On each block of b entries, C(v) = (‖v‖₁/b)·sign(v).

    That keeps ‖v‖₁²/(b‖v‖²) of ‖v‖², which is at least δ = 1/b.
    """

    options = ("block",)
    has_fixed_length = True

    def __init__(self, settings: Compression, size: int) -> None:
        super().__init__(settings, size)
        self.block = min(size, settings.block or size)
        self._starts = np.arange(0, size, self.block)
        self._lengths = np.diff(self._starts, append=size)
        self._scale_bytes = self._values.length(len(self._starts))
        self.delta = self._values.fidelity / self.block
        self.payload_bytes = self._scale_bytes + packed_length(size, 1)
        self.paper_bits = self._values.bits * len(self._starts) + size

    @property
    def usual_delta(self) -> float:
        """Of a Gaussian block, signs keep 2/π, but gradients have far heavier tails."""
        return max(self.delta, min(0.15, 0.8 / math.sqrt(self.block)))

    def encode(self, vector: Vector, randomness: Randomness) -> bytes:
        signs = np.packbits(vector < 0, bitorder="little")
        return self._values.encode(self._scales(vector)) + signs.tobytes()

    def decode(self, payload: bytes) -> Update:
        values = self._values.decode(payload, len(self._starts)).repeat(self._lengths)
        signs = np.frombuffer(payload, np.uint8, offset=self._scale_bytes)
        values *= 1 - 2 * np.unpackbits(signs, count=self.size, bitorder="little").view(np.int8)
        return Update(None, values)

    def apply(self, vectors: Vector, rng: np.random.Generator) -> Vector:
        scales = self._values.rounded(self._scales(vectors)).repeat(self._lengths, axis=-1)
        return np.where(vectors < 0, -scales, scales)

    def _scales(self, vectors: Vector) -> Vector:
        magnitudes = np.abs(vectors)
        scales: Vector = (
            magnitudes.mean(axis=-1, dtype=np.float64, keepdims=True)
            if self.block == self.size  # `mean` adds in another order, which stored runs have used
            else np.add.reduceat(magnitudes, self._starts, -1, np.float64) / self._lengths
        )
        return scales


class Qsgd(Compressor):
    """Rounds each entry at random to one of s levels of ‖v‖, then divides by 1 + ω.

    The rounding is unbiased with variance at most ω‖v‖², where ω = min(n/s², √n/s). The division
    makes it contractive, with δ = 1/(1 + ω).
    """

    options = ("levels",)
    blind = has_fixed_length = True

    def __init__(self, settings: Compression, size: int) -> None:
        super().__init__(settings, size)
        self._levels = settings.levels
        self._width = (2 * self._levels).bit_length()
        self.delta = 1 / (1 + min(size / self._levels**2, math.sqrt(size) / self._levels))
        self.payload_bytes = self._values.length(1) + packed_length(size, self._width)
        self.paper_bits = self._values.bits + size * self._width

    def encode(self, vector: Vector, randomness: Randomness) -> bytes:
        require_sendable(float(np.abs(vector).max()))
        norm, levels = self._quantize(vector, randomness())
        return self._values.encode(norm) + pack(levels.astype(np.intp) + self._levels, self._width)

    def decode(self, payload: bytes) -> Update:
        (norm,) = self._values.decode(payload, 1)
        codes = unpack(payload[self._values.length(1) :], self.size, self._width)
        if codes.max() > 2 * self._levels:
            raise Malformed(f"a level is beyond {self._levels}")
        return Update(None, (codes - self._levels) * (self.delta * norm / self._levels))

    def apply(self, vectors: Vector, rng: np.random.Generator) -> Vector:
        norms, levels = self._quantize(vectors, rng)
        return levels * (self.delta * self._values.rounded(norms) / self._levels)

    def _quantize(self, vectors: Vector, rng: np.random.Generator) -> tuple[Vector, Vector]:
        peaks = np.abs(vectors).max(axis=-1, keepdims=True).astype(np.float64)
        units = vectors / np.where(peaks, peaks, 1)  # their squares cannot all underflow
        norms = np.maximum(1, np.linalg.norm(units, axis=-1, keepdims=True))
        levels = np.floor(units * (self._levels / norms) + rng.random(vectors.shape))
        return peaks * norms, levels.clip(-self._levels, self._levels)
