"""Exact diffusion with no rounds, in which a message is a transfer along one edge.

Both ends of an edge have a copy m of its model, and opposite shares y_e of the dual. A node's y is
the sum of its shares. Three things happen, in any order:

    a step:                              x −= lr·(g + y)
    send:       q = C(x − m);            x −= w·q;   m += q/2;   y_e += κ·q
    receive q and κ:                     x += w·q;   m += q/2;   y_e −= κ·q

x − m is the error memory. Once all messages have arrived, Σy = 0. At rest every q is zero, so the
models agree and g + y = 0 at each node: the gradients sum to zero, whatever the speeds were.
"""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from cednode.methods.base import Recursion
from cednode.vectors import Update, Vector


class Transfers(Recursion):
    """Edges are numbered by their place in `weights`."""

    state = ("x", "edge_m", "edge_y")

    def __init__(
        self, start: Vector, parameters: Mapping[str, float], weights: Sequence[float]
    ) -> None:
        super().__init__(start, parameters)
        self.weights = weights
        # The two ends add in different orders, so in float32 they would drift apart.
        self.edge_m = np.tile(start.astype(np.float64), len(weights))
        self.edge_y = np.zeros_like(self.edge_m)
        self.y = np.zeros_like(start)  # always summed anew, so its rounding does not add up
        self.models = self.edge_m.reshape(len(weights), start.size)
        self.shares = self.edge_y.reshape(len(weights), start.size)
        # Held for each change of x, by a driver whose steps and links are in different threads
        self.guard: AbstractContextManager[object] = nullcontext()

    def advice(self) -> str:
        return f"lower method.lr (now {self.base_rate:.4g})"

    def unsent(self, edge: int) -> Vector:
        unsent: Vector = self.x - self.models[edge]
        return unsent

    def transfer(self, edge: int, q: Update, gain: float, is_own: bool) -> None:
        sign = 1.0 if is_own else -1.0
        q.add_to(self.models[edge], 0.5)
        q.add_to(self.shares[edge], sign * gain)
        where = slice(None) if q.indices is None else q.indices
        y = self.shares[:, where].sum(axis=0)
        with self.guard:
            q.add_to(self.x, -sign * self.weights[edge])
            self.y[where] = y

    def set_edge(self, edge: int, model: Vector | float, share: Vector | float) -> None:
        self.models[edge], self.shares[edge] = model, share
        self.add_up()

    def add_up(self) -> None:
        with self.guard:
            self.y[:] = self.shares.sum(axis=0)

    def adopt(self, edge: int) -> None:
        with self.guard:
            self.x[:] = self.models[edge]
