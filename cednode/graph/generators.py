"""The standard graph families."""

import math
from collections.abc import Callable, Iterable
from itertools import combinations

from cednode.errors import BadInput
from cednode.graph.weighted import MAX_NODES, Graph
from cednode.rngs import Rngs

_MAX_COMPLETE = 1024
_MAX_DEGREE = 64

Pairs = Iterable[tuple[int, int]]


def line(count: int) -> Pairs:
    return [(i, i + 1) for i in range(count - 1)]


def ring(count: int) -> Pairs:
    return [(i, (i + 1) % count) for i in range(count)]


def star(count: int) -> Pairs:
    return [(0, i) for i in range(1, count)]


def grid(count: int) -> Pairs:
    return _lattice(count, line)


def torus(count: int) -> Pairs:
    return _lattice(count, ring)


def exponential(count: int) -> Pairs:
    hops = [1 << power for power in range((count - 1).bit_length())]
    return [(i, (i + hop) % count) for i in range(count) for hop in hops]


def complete(count: int) -> Pairs:
    return combinations(range(count), 2)


def random_regular(count: int, degree: int | None = None, seed: int = 0) -> Pairs:
    """Scrambles a circulant graph by swapping the ends of edges, which keeps every degree.

    The ring 0, 1, 2, ... is left in place, so the result is always connected.
    """
    if degree is None:
        degree = min(4, count - 1)
    if not min(2, count - 1) <= degree < count or count * degree % 2:
        raise BadInput(
            f"no connected graph has {count} nodes of degree {degree}: the degree must be "
            "at least 2 and below the number of nodes, and one of the two must be even"
        )
    chords = [(i, (i + hop) % count) for hop in range(2, degree // 2 + 1) for i in range(count)]
    if degree % 2:
        chords += [(i, i + count // 2) for i in range(count // 2)]
    taken = {frozenset(pair) for pair in [*ring(count), *chords]}
    draws = Rngs(seed, "graph").at(0).bit_generator.random_raw((10 * len(chords), 3))
    for first, second, flip in draws.tolist():
        i, j = first % len(chords), second % len(chords)
        (a, b), (c, d) = chords[i], chords[j][:: 1 if flip % 2 else -1]
        swapped = {frozenset((a, c)), frozenset((b, d))}
        if len({a, b, c, d}) == 4 and not swapped & taken:
            taken -= {frozenset((a, b)), frozenset((c, d))}
            taken |= swapped
            chords[i], chords[j] = (a, c), (b, d)
    return [*ring(count), *chords]


def _lattice(count: int, side: Callable[[int], Pairs]) -> Pairs:
    """The most nearly square lattice whose rows and columns are both `side` graphs."""
    rows = max(r for r in range(1, math.isqrt(count) + 1) if count % r == 0)
    width = count // rows
    across = [(r * width + a, r * width + b) for r in range(rows) for a, b in side(width)]
    down = [(a * width + c, b * width + c) for c in range(width) for a, b in side(rows)]
    return across + down


GENERATORS: dict[str, Callable[..., Pairs]] = {
    "line": line,
    "ring": ring,
    "star": star,
    "grid": grid,
    "torus": torus,
    "exponential": exponential,
    "complete": complete,
    "random-regular": random_regular,
}


def generate(family: str, count: int, **options: int) -> Graph:
    """A graph on the nodes n0, n1, ... with Metropolis weights."""
    if count > (most := _MAX_COMPLETE if family == "complete" else MAX_NODES):
        raise BadInput(f"a {family} graph has at most {most:,} nodes")
    if options and family != "random-regular":
        raise BadInput(f"only a random-regular graph takes a {' or a '.join(options)}")
    if options.get("degree", 0) > _MAX_DEGREE:
        raise BadInput(f"the degree is at most {_MAX_DEGREE}")
    names = [f"n{i}" for i in range(count)]
    pairs = GENERATORS[family](count, **options)
    return Graph.metropolis(names, [(names[a], names[b]) for a, b in pairs if a != b])
