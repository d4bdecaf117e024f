"""Exact diffusion with no rounds, in which a message is a transfer along one edge.

Both ends of an edge have a copy m of its model, and opposite shares y_e of the dual. A node's y is
the sum of its shares. Three things happen, in any order:

    a step:                              x −= lr·(g + y)
    send:       q = C(x − m);            x −= w·q;   m += q/2;   y_e += κ·q
    receive q and κ:                     x += w·q;   m += q/2;   y_e −= κ·q

x − m is the error memory. Once all messages have arrived, Σy = 0. At rest every q is zero, so the
models agree and g + y = 0 at each node: the gradients sum to zero, whatever the speeds were.
"""

from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from cednode.methods.base import Recursion
from cednode.vectors import Update, Vector

_MODEL, _SHARE = "edge_m.", "edge_y."


class Transfers(Recursion):
    """An edge goes by the name of its other end."""

    state = ("x", "edge_m", "edge_y")

    def __init__(
        self, start: Vector, parameters: Mapping[str, float], weights: Mapping[str, float]
    ) -> None:
        super().__init__(start, parameters)
        self.weights = dict(weights)
        # The two ends add in different orders, so in float32 they would drift apart.
        self.edge_m = np.tile(start.astype(np.float64), len(weights))
        self.edge_y = np.zeros_like(self.edge_m)
        self.y = np.zeros_like(start)  # always summed anew, so its rounding does not add up
        self.models: dict[str, Vector] = dict(
            zip(weights, self.edge_m.reshape(len(weights), start.size), strict=True)
        )
        self.shares: dict[str, Vector] = dict(
            zip(weights, self.edge_y.reshape(len(weights), start.size), strict=True)
        )
        self._first = frozenset(weights)  # the edges that have their place in those two arrays
        # Held for each change of x, by a driver whose steps and links are in different threads
        self.guard: AbstractContextManager[object] = nullcontext()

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
            self.models[edge], self.shares[edge] = np.zeros((2, self.x.size))

    def remove_edge(self, edge: str) -> None:
        self.set_edge(edge, 0.0, 0.0)
        del self.weights[edge], self.models[edge], self.shares[edge]

    def unsent(self, edge: str) -> Vector:
        unsent: Vector = self.x - self.models[edge]
        return unsent

    def transfer(self, edge: str, q: Update, gain: float, is_own: bool) -> None:
        sign = 1.0 if is_own else -1.0
        q.add_to(self.models[edge], 0.5)
        q.add_to(self.shares[edge], sign * gain)
        where = slice(None) if q.indices is None else q.indices
        y = sum(share[where] for share in self.shares.values())
        with self.guard:
            q.add_to(self.x, -sign * self.weights[edge])
            self.y[where] = y

    def set_edge(self, edge: str, model: Vector | float, share: Vector | float) -> None:
        self.models[edge][:], self.shares[edge][:] = model, share
        self.add_up()

    def add_up(self) -> None:
        with self.guard:
            self.y[:] = sum(self.shares.values())

    def adopt(self, edge: str) -> None:
        with self.guard:
            self.x[:] = self.models[edge]
