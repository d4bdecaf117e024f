"""Compressors that keep k of the n entries, with δ = k/n."""

from abc import abstractmethod

import numpy as np

from cednode import kernel
from cednode.compress.base import Compression, Compressor, Randomness
from cednode.compress.indices import IndexCode, shortest_code
from cednode.compress.levels import FIDELITY
from cednode.compress.selection import largest
from cednode.compress.values import require_sendable
from cednode.vectors import Indices, Update, Vector, entries_at, fleeting


class Sparsifier(Compressor):
    """Sends the kept values, then their indices unless all are kept."""

    options = ("keep",)

    def __init__(self, settings: Compression, size: int) -> None:
        super().__init__(settings, size)
        self.kept = settings.kept(size)
        self.delta = self._values.fidelity * self.kept / size
        self._value_bytes = self._values.length(self.kept)
        code = shortest_code if settings.short_indices else IndexCode
        self._indices = code(size, self.kept) if self.kept < size else None
        self.payload_bytes = self._value_bytes + (self._indices.length if self._indices else 0)
        index_bits = (size - 1).bit_length() if self._indices else 0
        self.paper_bits = self.kept * (self._values.bits + index_bits)

    @abstractmethod
    def _choose(self, vector: Vector, randomness: Randomness) -> Indices: ...

    @abstractmethod
    def _priorities(self, vectors: Vector, rng: np.random.Generator) -> Vector:
        """For `apply`: the entries with the lowest are kept."""

    def apply(self, vectors: Vector, rng: np.random.Generator) -> Vector:
        rows = vectors.reshape(-1, self.size)
        chosen = self._priorities(rows, rng).argpartition(self.kept - 1)[:, : self.kept]
        chosen += np.arange(0, rows.size, self.size)[:, None]
        kept = np.zeros(rows.size)
        kept[chosen] = self._values.rounded(rows.ravel()[chosen])
        return kept.reshape(vectors.shape)

    def encode(self, vector: Vector, randomness: Randomness) -> bytes:
        if self._indices is None:
            return self._values.encode(np.asarray(vector))
        chosen = self._choose(vector, randomness)
        return self._values.encode(entries_at(vector, chosen)) + self._indices.encode(chosen)

    def decode(self, payload: bytes) -> Update:
        if kernel.compiled and type(code := self._indices) is IndexCode and self._values.bits == 16:
            found = Update(fleeting(self.kept, np.intp), fleeting(self.kept))
            if kernel.compiled.read_sparse(payload, code.low_bits, *found, self.size, code.by_gaps):
                return found
        indices = self._indices.decode(payload[self._value_bytes :]) if self._indices else None
        return Update(indices, self._values.decode(payload, self.kept))


class TopK(Sparsifier):
    """Keeps the entries of largest magnitude."""

    has_fixed_length = True

    @property
    def usual_delta(self) -> float:
        """What it keeps is of like size, and so 2 bits do as well as 4."""
        return max(self._values.fidelity, FIDELITY[4]) * self.kept / self.size

    def _choose(self, vector: Vector, randomness: Randomness) -> Indices:
        return largest(vector, self.kept)

    def _priorities(self, vectors: Vector, rng: np.random.Generator) -> Vector:
        return -np.abs(vectors)


class RandK(Sparsifier):
    """Keeps entries drawn uniformly. They are not scaled up, which makes it contractive."""

    blind = has_fixed_length = True

    def _choose(self, vector: Vector, randomness: Randomness) -> Indices:
        require_sendable(abs(float(vector.sum())))  # a NaN must not hide among the entries left out
        return np.sort(randomness().choice(self.size, self.kept, replace=False, shuffle=False))

    def _priorities(self, vectors: Vector, rng: np.random.Generator) -> Vector:
        return rng.random(vectors.shape)
