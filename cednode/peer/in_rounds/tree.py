"""The spanning tree along which the final models are averaged."""

from collections import deque
from collections.abc import Container, Iterable, Mapping, Sequence

import numpy as np

from cednode.graph import Edge, Graph, undirected
from cednode.vectors import Vector

Tree = Mapping[str, Sequence[str]]  # each node's children; a node comes before them

_THIN = 4  # an edge is, at this many times less than the node's best


def thin_among(rates: Mapping[str, float]) -> list[str]:
    """Of one node's edges, by neighbor. A rate of 0 is unknown."""
    return [name for name, rate in rates.items() if 0 < _THIN * rate < max(rates.values())]


def tree_around(
    node: str, graph: Graph, in_use: Mapping[str, Iterable[str]], thin: Container[Edge] = ()
) -> Tree:
    """Spans the nodes that `node` is connected to, and is the same for each of them."""

    def grown_from(root: str) -> Tree:
        tree: dict[str, list[str]] = {}
        ways, thin_ways = deque([("", root)]), deque[Edge]()
        while ways or thin_ways:
            parent, child = (ways or thin_ways).popleft()
            if child not in tree:
                tree.get(parent, []).append(child)
                tree[child] = []
                for name in in_use[child]:
                    (thin_ways if undirected(child, name) in thin else ways).append((child, name))
        return tree

    return grown_from(min(grown_from(node), key=graph.rank.__getitem__))


def count_from(node: str, tree: Tree) -> int:
    """The nodes of its subtree."""
    below = [node]
    for each in below:
        below += tree[each]
    return len(below)


def mean_over(tree: Tree, models: Mapping[str, Vector]) -> Vector:
    """What the nodes of a tree come to, without a network."""
    sums: dict[str, Vector] = {}
    for node in reversed(list(tree)):
        own = models[node]
        sums[node] = sum(map(sums.pop, tree[node]), own.astype(np.float64)).astype(own.dtype)
    return sums[node] / len(tree)
