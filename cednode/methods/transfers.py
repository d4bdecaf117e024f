"""Exact diffusion with no rounds, in which a message is a transfer along one edge.

Both ends of an edge have a copy m of its model, and opposite shares y_e of the dual. A node's y is
the sum of its shares. Three things happen, in any order:

    a step:                              x −= lr·(g + y)
    send:       q = C(x − m);            x −= w·q;   m += q/2;   y_e += κ·q
    receive q and κ:                     x += w·q;   m += q/2;   y_e −= κ·q

x − m is the error memory. Once all messages have arrived, Σy = 0. At rest every q is zero, so the
models agree and g + y = 0 at each node: the gradients sum to zero, whatever the speeds were.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import ClassVar

import numpy as np

from cednode.methods.base import Recursion
from cednode.vectors import Indices, Update, Vector, blocks_of, difference

_MODEL, _SHARE = "edge_m.", "edge_y."
_LISTED = 8  # beyond one entry in so many, a list of them is not much shorter than a vector


class Backlog:
    """What transfers have added to x, and a script's weights have yet to get."""

    def __init__(self, x: Vector) -> None:
        self._x = x
        self.clear()

    def __bool__(self) -> bool:
        return bool(self._updates) or self._sum is not None

    def add(self, update: Update, factor: float) -> None:
        self._updates.append((update, factor))
        self._entries += update.values.size
        if self._entries > self._x.size // _LISTED:
            self._fold()

    def add_way_to(self, end: Vector) -> None:
        total = self._fold()
        for block in blocks_of(total):
            total[block] += end[block] - self._x[block]

    def add_to(self, target: Vector) -> None:
        if self._sum is not None:
            target += self._sum
        for update, factor in self._updates:
            update.add_to(target, factor)

    def clear(self) -> None:
        self._updates: list[tuple[Update, float]] = []
        self._entries = 0
        self._sum: Vector | None = None

    def _fold(self) -> Vector:
        total, self._sum = np.zeros_like(self._x) if self._sum is None else self._sum, None
        self.add_to(total)
        self.clear()
        self._sum = total
        return total


class Transfers(Recursion):
    """An edge goes by the name of its other end."""

    state = ("x", "edge_m", "edge_y")
    # The two ends add in different orders, so in float32 they would slowly drift apart.
    edge_type: ClassVar[type[np.floating]] = np.float64
    keeps_y: ClassVar[bool] = True

    def __init__(
        self, start: Vector, parameters: Mapping[str, float], weights: Mapping[str, float]
    ) -> None:
        super().__init__(start, parameters)
        self.weights = dict(weights)
        self.backlog: Backlog | None = None
        self.edge_m, self.edge_y = self._zeros(len(weights)), self._zeros(len(weights))
        # Always summed anew, so its rounding does not add up
        self.y = np.zeros(start.size * self.keeps_y, start.dtype, like=start)
        self.models: dict[str, Vector] = dict(
            zip(weights, self.edge_m.reshape(len(weights), start.size), strict=True)
        )
        self.shares: dict[str, Vector] = dict(
            zip(weights, self.edge_y.reshape(len(weights), start.size), strict=True)
        )
        for model in self.models.values():
            model[:] = start
        self._first = frozenset(weights)  # the edges that have their place in those two arrays
        # Held for each change of x, by a driver whose steps and links are in different threads
        self.guard: AbstractContextManager[object] = nullcontext()

    @property
    def duals(self) -> Sequence[Vector]:
        """Their sum is y."""
        return [self.y] if self.keeps_y else [*self.shares.values()]

    def advice(self) -> str:
        return f"lower method.lr (now {self.base_rate:.4g})"

    def arrays(self) -> dict[str, Vector]:
        arrays = super().arrays()
        for edge in sorted(self.models.keys() - self._first):
            arrays |= {_MODEL + edge: self.models[edge], _SHARE + edge: self.shares[edge]}
        return arrays

    def make_room(self, saved: Iterable[str]) -> None:
        """For the edges among these names of `arrays`."""
        for name in saved:
            if name.startswith(_MODEL):
                self.add_edge(name.removeprefix(_MODEL), 0.0)

    def add_edge(self, edge: str, weight: float) -> None:
        """One that it has only gets that weight."""
        self.weights[edge] = weight
        if edge not in self.models:
            self.models[edge], self.shares[edge] = self._zeros(1), self._zeros(1)

    def remove_edge(self, edge: str) -> None:
        self.set_edge(edge, 0.0, 0.0)
        del self.weights[edge], self.models[edge], self.shares[edge]

    def unsent(self, edge: str) -> Vector:
        return difference(self.x, self.models[edge])

    def transfer(self, edge: str, q: Update, gain: float, is_own: bool) -> None:
        sign, q = 1.0 if is_own else -1.0, q.beside(self.x)
        q.add_to(self.models[edge], 0.5)
        q.add_to(self.shares[edge], sign * gain)
        with self.guard:
            q.add_to(self.x, factor := -sign * self.weights[edge])
            if self.backlog is not None:
                self.backlog.add(q, factor)
            self._add_up(slice(None) if q.indices is None else q.indices)

    def set_edge(
        self, edge: str, model: Vector | float, share: Vector | float, where: slice = slice(None)
    ) -> None:
        self.models[edge][where], self.shares[edge][where] = model, share
        self.add_up(where)

    def add_up(self, where: slice = slice(None)) -> None:
        with self.guard:
            self._add_up(where)

    def adopt(self, edge: str) -> None:
        with self.guard:
            if self.backlog is not None:
                self.backlog.add_way_to(self.models[edge])
            self.x[:] = self.models[edge]

    def _add_up(self, where: slice | Indices) -> None:
        if self.keeps_y:
            self.y[where] = sum(share[where] for share in self.shares.values())

    def _zeros(self, edges: int) -> Vector:
        return np.zeros(edges * self.x.size, self.edge_type, like=self.x)
