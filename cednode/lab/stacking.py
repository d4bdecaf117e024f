"""The methods and compressors of many nodes, as one that works on their vectors end to end."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from cednode.compress import Compressor
from cednode.compress.packing import round_trip
from cednode.errors import Diverged
from cednode.job.method import MethodSpec
from cednode.methods import METHODS, Conditions, Gradient, Method
from cednode.methods.base import Terms
from cednode.vectors import Update, Vector


def stack(spec: MethodSpec, start: Vector, count: int, parameters: Mapping[str, float]) -> Method:
    if METHODS[spec.name].is_entrywise:
        return spec.build(np.tile(start, count), parameters)
    return SideBySide([spec.build(start, parameters) for _ in range(count)])


class SideBySide(Method):
    """An instance for each node. One for all would take a norm, say, over all nodes' entries."""

    takes_given_gradients = False  # `propose` asks for what its members need

    def __init__(self, methods: Sequence[Method]) -> None:
        super().__init__(np.concatenate([each.x for each in methods]), methods[0].parameters)
        self._methods = methods
        self._size = size = methods[0].x.size
        self._parts = [slice(at, at + size) for at in range(0, self.x.size, size)]

    @staticmethod
    def choose(given: Mapping[str, float], conditions: Conditions) -> dict[str, float]:
        raise NotImplementedError

    @property
    def base_rate(self) -> float:
        return self._methods[0].base_rate

    def rescale(self, factor: float, where: slice = slice(None)) -> None:
        """`where` covers whole nodes."""
        first, end, _ = where.indices(self.x.size)
        for method in self._methods[first // self._size : end // self._size]:
            method.rescale(factor)

    def correction(self, share: float) -> Terms:
        by_term = zip(*(method.correction(share) for method in self._methods), strict=True)
        return [(1.0, np.concatenate([f * vector for f, vector in term])) for term in by_term]

    def propose(self, g: Gradient) -> Sequence[Vector]:
        given = g(self.x) if self._methods[0].takes_given_gradients else None

        def gradient(part: slice, x: Vector) -> Vector:
            if given is not None:
                return given[part]
            self.x[part] = x
            return g(self.x)[part]

        proposed = []
        for method, part in zip(self._methods, self._parts, strict=True):
            method.pace = self.pace
            proposed.append(method.checked_propose(partial(gradient, part)))
        return [np.concatenate(vectors) for vectors in zip(*proposed, strict=True)]

    def absorb(self, sent: Sequence[Update], differences: Sequence[Update]) -> None:
        for method, part in zip(self._methods, self._parts, strict=True):
            own = ([Update(None, u.values[part]) for u in each] for each in (sent, differences))
            method.checked_absorb(*own)
            self.x[part] = method.x


class Meter:
    """Compresses along the last axis, and knows how long the messages were."""

    def __init__(self, compressor: Compressor) -> None:
        self._compressor = compressor
        self._bytes = self._count = 0

    @property
    def mean_bytes(self) -> float:
        return self._bytes / self._count if self._count else self._compressor.payload_bytes

    def apply(self, vectors: Vector, rng: np.random.Generator) -> Vector:
        compressor = self._compressor
        if compressor.has_fixed_length:
            return compressor.apply(vectors, rng)
        received = np.empty(vectors.shape)
        for place in np.ndindex(vectors.shape[:-1]):
            try:
                payload, update = round_trip(compressor, vectors[place], lambda: rng)
            except Diverged:  # the other runs go on
                received[place] = np.nan
                continue
            received[place] = update.dense(compressor.size)
            self._bytes += len(payload)
            self._count += 1
        return received
