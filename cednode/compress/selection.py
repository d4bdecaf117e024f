"""The exact k largest entries of a vector, without sorting it."""

import math

import numpy as np

from cednode import kernel
from cednode.compress.values import require_sendable
from cednode.vectors import BLOCK, Indices, Vector, blocks

_SAMPLE = 8192


def largest(vector: Vector, count: int) -> Indices:
    """The increasing indices of the `count` largest magnitudes. Ties go to the lower index.

    NaN counts as larger than everything, so that it is noticed.
    """
    if vector.size >= 2 * BLOCK and count <= vector.size // 4:
        candidates = _above(vector, _low_estimate(vector, count))
        if len(candidates) >= count:
            return candidates[_select(vector[candidates], count)]
    return _select(vector, count)


def _low_estimate(vector: Vector, count: int) -> float:
    """A magnitude that very probably lies a little below the `count`-th largest."""
    # An odd stride does not lock on to one column of a layer whose width is a power of two.
    sample = np.abs(vector[:: (vector.size // _SAMPLE) | 1])
    expected = count * sample.size / vector.size
    place = sample.size - math.ceil(expected + 4 * math.sqrt(expected) + 4)
    return float(np.partition(sample, place)[place])


def _above(vector: Vector, threshold: float) -> Indices:
    if kernel.compiled:
        found = np.empty(vector.size, np.intp)  # only the pages that get an index take memory
        if (count := kernel.compiled.above(vector, threshold, found)) is not None:
            return found[:count]
    small = np.empty(vector.size, np.bool_)
    for block in blocks(vector.size):
        np.less_equal(np.abs(vector[block]), threshold, out=small[block])
    return np.flatnonzero(np.logical_not(small, out=small))


def _select(vector: Vector, count: int) -> Indices:
    chosen = np.empty(count, np.intp)
    if kernel.compiled and (least := kernel.compiled.choose(vector, chosen)) is not None:
        require_sendable(least)
        return chosen
    magnitudes = np.abs(vector)
    ranked = magnitudes.copy()
    ranked.partition(-count)
    threshold = ranked[-count]
    require_sendable(float(threshold))
    chosen = (~(magnitudes < threshold)).nonzero()[0]
    if surplus := len(chosen) - count:
        ties = (magnitudes[chosen] == threshold).nonzero()[0]
        chosen = np.delete(chosen, ties[-surplus:])
    return chosen
