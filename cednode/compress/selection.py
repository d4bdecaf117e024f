"""The exact k largest entries of a vector, without sorting it."""

import math

import numpy as np

from cednode import kernel
from cednode.compress.values import require_sendable
from cednode.vectors import BLOCK, Indices, Vector, blocks_of, entries_at, fleeting, is_on_host

_SAMPLE = 8192
_LONGEST_STRIDE = 1020  # so 1021, a prime


def largest(vector: Vector, count: int) -> Indices:
    """The increasing indices of the `count` largest magnitudes. Ties go to the lower index.

    NaN counts as larger than everything, so that it is noticed. Of a large vector, be it a
    `Difference` or on a device, it fetches only the entries that come near.
    """
    wanted = count
    while vector.size >= 2 * BLOCK and wanted <= vector.size // 4:
        candidates = _above(vector, threshold := _low_estimate(vector, wanted))
        if len(candidates) < count:  # the first ties may make up for that
            below = np.nextafter(threshold, 0, dtype=vector[:0].dtype) if threshold else -1
            ties = _above(vector, float(below), enough=count)
            candidates = np.concatenate([ties, candidates[candidates > ties.max(initial=-1)]])
        if len(candidates) >= count:
            return entries_at(candidates, _select(entries_at(vector, candidates), count))
        wanted *= 4
    return _select(np.asarray(vector), count)


def _low_estimate(vector: Vector, count: int) -> float:
    """A magnitude that very probably lies a little below the `count`-th largest."""
    # An odd stride does not lock on to one column of a layer whose width is a power of two.
    stride = min(vector.size // _SAMPLE, _LONGEST_STRIDE) | 1
    sample = np.abs(np.asarray(vector[::stride]))
    expected = count * sample.size / vector.size
    place = sample.size - math.ceil(expected + 4 * math.sqrt(expected) + 4)
    return float(np.partition(sample, place)[place])


def _above(vector: Vector, threshold: float, enough: float = math.inf) -> Indices:
    """All up to some place."""
    found, count = fleeting(vector.size, np.intp), 0  # only the pages that get an index take memory
    is_at_once = kernel.compiled and is_on_host(vector) and enough == math.inf
    for block in [slice(0, None)] if is_at_once else blocks_of(vector):
        part = vector[block]
        room = found[count : count + part.size]
        if not kernel.compiled or (more := kernel.compiled.above(part, threshold, room)) is None:
            places = np.flatnonzero(~(np.abs(part) <= threshold))
            if places.size >= enough:
                places = places[: int(enough)]
            room[: (more := len(places))] = places
        if block.start:
            room[:more] += block.start
        if (count := count + more) >= enough:
            break
    return found[:count]


def _select(vector: Vector, count: int) -> Indices:
    chosen: Indices = fleeting(count, np.intp)
    scratch = (fleeting(vector.size),) if vector.size > BLOCK else ()
    if kernel.compiled and (least := kernel.compiled.choose(vector, chosen, *scratch)) is not None:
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
