"""CED-EF with its state kept by edge, so that edges can come and go.

Edge (i, j) holds u_ij = w_ij·(φ_i − φ_j) and a share y_ij, and u and y are their sums. The two ends
hold opposites. So Σy = 0 holds again as soon as both have dropped an edge, or one of them is gone.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from cednode.methods.base import Gradient
from cednode.methods.ced_ef import CedEf
from cednode.vectors import Update, Vector, blocks


class CedEfByEdge(CedEf):
    """Edges are numbered by their place in `weights`. All are attached at the start."""

    state = (*CedEf.state, "phi", "edge_u", "edge_y", "attached")

    def __init__(
        self, start: Vector, parameters: Mapping[str, float], weights: Sequence[float]
    ) -> None:
        super().__init__(start, parameters)
        self._weights = weights
        self.phi = start.astype(np.float64)
        self.edge_u, self.edge_y = np.zeros((2, len(weights) * start.size))
        self.attached = np.ones(len(weights))
        self._u = self.edge_u.reshape(len(weights), start.size)
        self._y = self.edge_y.reshape(len(weights), start.size)

    def rescale(self, factor: float, where: slice = slice(None)) -> None:
        super().rescale(factor, where)
        self._y[:, where] *= factor

    def propose(self, g: Gradient) -> Sequence[Vector]:
        for block in blocks(self.edge_u.size):
            self.edge_y[block] += self.parameters["gamma"] * self.edge_u[block]
        return super().propose(g)

    def propose_move(
        self, where: slice, weights: Vector, start: Vector, gain: float, share: float
    ) -> None:
        for u, y in zip(self._u[:, where], self._y[:, where], strict=True):
            for block in blocks(u.size):
                y[block] += self.parameters["gamma"] * u[block]
        super().propose_move(where, weights, start, gain, share)

    def absorb_by_edge(
        self, q: Update, theirs: Mapping[int, Update], sent: Update | None = None
    ) -> None:
        """Call beside `absorb`, with each edge's message. q may be older than `sent`."""
        beta, gamma, theta = (self.parameters[name] for name in ("beta", "gamma", "theta"))
        (sent or q).add_to(self.phi, beta)
        for edge, other in theirs.items():
            for update, weight in ((q, self._weights[edge]), (other, -self._weights[edge])):
                update.add_to(self._u[edge], beta * weight)
                update.add_to(self._y[edge], gamma * theta * weight)

    def detach(self, edge: int) -> None:
        """At any time, and whatever the other end does. The edge's weight falls to this node."""
        self._u[edge] = self._y[edge] = self.attached[edge] = 0
        self._add_up()

    def attach(self, edge: int, their_phi: Vector) -> None:
        """Between the same two rounds as the other end."""
        self._u[edge] = self._weights[edge] * (self.phi - their_phi)
        self.attached[edge] = 1
        self._add_up()

    def adopt(self, phi: Vector) -> None:
        """Takes over another node's model. No edge may be attached."""
        assert not self.attached.any()
        self.phi[:], self.e[:] = phi, 0
        self._add_up()

    def _add_up(self) -> None:
        self.u[:], self.y[:] = self._u.sum(axis=0), self._y.sum(axis=0)
        self.x[:] = self.phi - self.parameters["gamma"] * self.u
