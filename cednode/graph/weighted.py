"""A graph with a mixing matrix W that meets Assumption 1 of the paper."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np

from cednode.errors import BadInput, listing
from cednode.vectors import Vector

Edge = tuple[str, str]

MAX_NODES = 4096
# Weights typed as decimals may miss a sum of 1 by rounding alone.
_ROUNDING = 1e-9


def undirected(a: str, b: str) -> Edge:
    """The one key that both directions of an edge have."""
    return min(a, b), max(a, b)


class GraphError(BadInput):
    """A graph that breaks Assumption 1. `culprit` lets a reader point at the line."""

    def __init__(self, message: str, culprit: str | Edge) -> None:
        super().__init__(message)
        self.culprit = culprit


class Graph:
    """Each edge has one weight and a node keeps the rest, so W is symmetric and doubly stochastic.

    Nodes and neighbors are in natural order (n2 before n10), however they were listed.
    """

    def __init__(
        self, nodes: Iterable[str], weights: Mapping[Edge, float], late: Iterable[str] = ()
    ) -> None:
        """Set-up does not wait for the nodes that are `late`."""
        self.late = frozenset(late)
        self.nodes = tuple(sorted(nodes, key=natural_order))
        self.rank = {node: rank for rank, node in enumerate(self.nodes)}
        unordered: dict[str, dict[str, float]] = {node: {} for node in self.nodes}
        for (a, b), weight in weights.items():
            if not 0 < weight <= 1:
                fault = "over 1" if weight > 1 else "negative" if weight < 0 else "zero"
                raise GraphError(
                    f"the weight of edge {a}-{b} is {fault} ({weight:g}); "
                    "it must be above 0 and at most 1",
                    (a, b),
                )
            unordered[a][b] = unordered[b][a] = weight
        self.neighbors = {
            node: {other: row[other] for other in sorted(row, key=self.rank.__getitem__)}
            for node, row in unordered.items()
        }
        self._check_sums()
        self._check_connected()
        self._check_primitive()
        self._check_set_up()

    @classmethod
    def metropolis(
        cls, nodes: Iterable[str], edges: Iterable[Edge], late: Iterable[str] = ()
    ) -> "Graph":
        distinct = {undirected(*edge) for edge in edges}
        degree = Counter(node for edge in distinct for node in edge)
        return cls(nodes, {(a, b): 1 / (1 + max(degree[a], degree[b])) for a, b in distinct}, late)

    @cached_property
    def edges(self) -> list[Edge]:
        return [
            (a, b) for a in self.nodes for b in self.neighbors[a] if self.rank[a] < self.rank[b]
        ]

    @property
    def is_plain_mean(self) -> bool:
        """Whether W is 1/N throughout, as on a complete graph with the usual weights."""
        count, rows = len(self.nodes), self.neighbors.values()
        return count > 1 and all(
            len(row) == count - 1 and all(abs(count * w - 1) < _ROUNDING for w in row.values())
            for row in rows
        )

    def self_weight(self, node: str) -> float:
        return 1 - math.fsum(self.neighbors[node].values())

    def matrix(self) -> Vector:
        w = np.diag([self.self_weight(node) for node in self.nodes])
        for a, b in self.edges:
            w[self.rank[a], self.rank[b]] = w[self.rank[b], self.rank[a]] = self.neighbors[a][b]
        return w

    @property
    def spectral_gap(self) -> float:
        """1 − λ₂(W). A lone node counts as perfectly mixed."""
        return 1 - self._eigenvalues[-2] if self.edges else 1.0

    @property
    def spectral_width(self) -> float:
        """D = 1 − λ_min(W)."""
        return 1 - self._eigenvalues[0] if self.edges else 1.0

    @cached_property
    def root(self) -> str:
        """The first node that is not late. It makes the plan."""
        return next(node for node in self.nodes if node not in self.late)

    @cached_property
    def parents(self) -> dict[str, str | None]:
        """Set-up's spanning tree, which has no late node."""
        return self._tree(self.root, without=self.late)

    def children(self, node: str) -> list[str]:
        return [other for other in self.neighbors[node] if self.parents.get(other) == node]

    def first_neighbors(self, node: str) -> list[str]:
        """Those whose edges are in use from the first round on."""
        return [other for other in self.neighbors[node] if not self.late & {node, other}]

    @cached_property
    def depths(self) -> dict[str, int]:
        """Hops from the first node."""
        depths: dict[str, int] = {}
        for node, parent in self._tree(self.nodes[0]).items():
            depths[node] = 0 if parent is None else depths[parent] + 1
        return depths

    def _tree(self, root: str, without: frozenset[str] = frozenset()) -> dict[str, str | None]:
        """Breadth-first, so parents precede their children."""
        parents: dict[str, str | None] = {root: None}
        reached = [root]
        for node in reached:
            for other in self.neighbors[node]:
                if other not in parents and other not in without:
                    parents[other] = node
                    reached.append(other)
        return parents

    @cached_property
    def _eigenvalues(self) -> list[float]:
        return [float(value) for value in np.linalg.eigvalsh(self.matrix())]

    def _check_sums(self) -> None:
        for node, row in self.neighbors.items():
            if self.self_weight(node) < -_ROUNDING:
                raise GraphError(
                    f"the weights of node {node}'s edges to {listing(row)} "
                    f"add up to {sum(row.values()):.10g}, which is over 1",
                    node,
                )

    def _check_connected(self) -> None:
        if cut_off := [node for node in self.nodes if node not in self.depths]:
            raise GraphError(
                f"the graph is disconnected: no path leads from {listing(self.depths)} "
                f"to {listing(cut_off)}",
                cut_off[0],
            )

    def _check_set_up(self) -> None:
        if len(self.late) == len(self.nodes):
            raise GraphError("every node is late, so none could set the run up", self.nodes[0])
        if cut_off := [n for n in self.nodes if n not in self.late and n not in self.parents]:
            raise GraphError(
                f"set-up cannot reach {listing(cut_off)} without a late node; "
                "add an edge, or mark those as late too",
                cut_off[0],
            )

    def _check_primitive(self) -> None:
        # A connected W is primitive unless it is bipartite and its diagonal is zero.
        if any(self.self_weight(node) > _ROUNDING for node in self.nodes):
            return
        if all((self.depths[a] - self.depths[b]) % 2 for a, b in self.edges):
            even, odd = ([n for n in self.nodes if self.depths[n] % 2 == side] for side in (0, 1))
            raise GraphError(
                f"the weights are not primitive: no node keeps any weight, so values swing "
                f"between {listing(even)} and {listing(odd)} forever; lower one edge's weight",
                self.edges[0],
            )


def natural_order(name: str) -> tuple[list[str | int], str]:
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], name
