"""Whether the nodes' data differ: an analysis of variance of a script's first gradients."""

from collections.abc import Sequence
from functools import cache
from itertools import zip_longest

import numpy as np
from msgspec import Struct

from cednode.rngs import Rngs
from cednode.vectors import Vector

_BUCKETS = 61  # a prime, so that the rows of a matrix do not line up with them
_MOST_ROWS = 1 << 12  # of buckets, from one tensor
_MARKED = 0.4  # of a gradient's variance
_EARLY = 2  # steps; in later ones, a node may already have fitted what sets its data apart


@np.errstate(all="ignore")
def sketch(gradient: Vector, place: int) -> Vector:
    """A random projection, the same at every node. Those of a step's tensors add up."""
    place %= _BUCKETS
    entries = np.asarray(gradient.ravel()[:: 1 + gradient.size // (_BUCKETS * _MOST_ROWS)])
    rows = np.zeros((-(-(entries.size + place) // _BUCKETS), _BUCKETS), entries.dtype)
    rows.ravel()[place : place + entries.size] = entries
    sums: Vector = _signs()[: len(rows)] @ rows
    return sums.astype(np.float64)


@cache
def _signs() -> Vector:
    signs: Vector = np.sign(Rngs(0, "sketch").at(0).random(_MOST_ROWS + 2, np.float32) - 0.5)
    return signs


class Unevenness(Struct, frozen=True):
    """Each field is a sum over the nodes."""

    nodes: int = 0
    means: tuple[float, ...] = ()  # of a node's early sketches
    squares: float = 0.0  # of that mean's length
    noise: float = 0.0  # a sketch's variance
    doubt: float = 0.0  # and that mean's own

    def __post_init__(self) -> None:
        sizes = self.nodes, self.squares, self.noise, self.doubt, *map(abs, self.means)
        if not all(0 <= each < 1e150 for each in sizes):
            raise ValueError("a sketch is out of range")

    @classmethod
    def of(cls, sketches: Sequence[Vector]) -> "Unevenness":
        usable = [each for each in sketches if 0 < np.abs(each).max() < 1e50]
        if len(usable) < 3:
            return cls()
        mean, noise = np.mean(usable[:_EARLY], 0), float(np.var(usable, 0, ddof=1).sum())
        return cls(1, tuple(mean.tolist()), float(mean @ mean), noise, noise / _EARLY)

    def __add__(self, other: "Unevenness") -> "Unevenness":
        return Unevenness(
            self.nodes + other.nodes,
            tuple(map(sum, zip_longest(self.means, other.means, fillvalue=0.0))),
            self.squares + other.squares,
            self.noise + other.noise,
            self.doubt + other.doubt,
        )

    @property
    def share(self) -> float:
        """Of a gradient's variance, the part that is due to its node."""
        if (nodes := self.nodes) < 2:
            return 0.0
        of_means = (self.squares - sum(each * each for each in self.means) / nodes) / (nodes - 1)
        between = of_means - self.doubt / nodes
        return between / (between + self.noise / nodes) if between > 0 else 0.0

    @property
    def is_marked(self) -> bool:
        return self.share > _MARKED
