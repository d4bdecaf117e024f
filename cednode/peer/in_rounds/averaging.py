"""`finish: average`: the models are summed up a spanning tree, and their mean comes back down.

Under `evict`, the nodes first pass on which edges are out of use. That set only grows, so connected
nodes come to hold the same one, and draw the same tree from it. A sum counts only for the set that
its sender named last. Every frame may be repeated, so a new stream starts over, and a node that has
the mean gives it to a tree neighbor that has lost it. Likewise they pass on which edges are thin,
and the tree takes those only where it must.

On a complete graph, each node may offer a model that it has from the messages alone. If all offers
are the same, that stands for the mean, and only the entries after it are averaged.

A script's buffers travel beside the model, but only those that some node has changed. So the nodes
also pass on what each declares of them. That set too only grows, and a sum counts for one alone.
"""

from collections import deque
from collections.abc import Callable, Collection, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from msgspec.structs import replace

from cednode.errors import Malformed
from cednode.graph import Edge, Graph, undirected
from cednode.peer.in_rounds.ledger import Ledger
from cednode.peer.streams.frames import Closing, Mean, Sum
from cednode.vectors import Vector, blocks, digest

Tree = Mapping[str, Sequence[str]]  # each node's children; a node comes before them

_DECLARED_BYTES = 4 << 20


class Beside(Protocol):
    """What is averaged along with the model."""

    def declare(self, heard: Collection[str]) -> Iterable[str]:
        """This node's word on what it has changed, and on what others have."""

    def entries(self, declared: Collection[str], is_root: bool) -> Vector:
        """As many at every node, in the model's type."""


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


def mean_over(tree: Tree, models: Mapping[str, Vector]) -> Vector:
    """What the nodes of a tree come to, without a network."""
    sums: dict[str, Vector] = {}
    for node in reversed(list(tree)):
        sums[node] = _add(models[node], [sums.pop(child) for child in tree[node]])
    return sums[node] / len(tree)


def _add(own: Vector, sums: Sequence[Vector]) -> Vector:
    total = np.empty_like(own)
    for block in blocks(own.size):
        total[block] = sum((each[block] for each in sums), own[block].astype(np.float64))
    return total


@dataclass
class _Stream:
    told: Closing | None = None
    heard: Closing | None = None
    sum: Vector | None = None  # the neighbor's, for the edges that `heard` names
    has_sent_sum: bool = False  # for those that `told` names
    has_mean: bool = False  # whether the neighbor holds it, or it is on its way


class Averaging:
    def __init__(
        self,
        graph: Graph,
        node: str,
        ledger: Ledger,
        may_declare: bool = False,
        last_round: Callable[[], int] | None = None,
    ) -> None:
        self._graph, self._node, self._ledger = graph, node, ledger
        self._may_declare = may_declare
        self._last_round = last_round or (lambda: ledger.round)
        self._numbers = {undirected(*edge): number for number, edge in enumerate(graph.edges)}
        self._streams: dict[str, _Stream] = {}
        self.beside: Beside | None = None
        self._weights: Vector | None = None
        self._heard_declared: set[str] = set()
        self._own_declared: tuple[str, ...] | None = None  # until more is heard
        self._joined: tuple[object, Vector] | None = None  # `_model`, and what it was made for
        self._common: Vector | None = None
        self._offer = ""  # its digest
        self._skipped: int | None = 0  # the entries that need no average, once that is known
        self.is_saved = False
        self._heard_unused: set[int] = set()
        self._thin: tuple[int, ...] = ()
        self._drawn: tuple[object, Tree] | None = None

    def offer(self, common: Vector | None) -> None:
        """Call before `begin`."""
        if common is not None:
            self._common, self._offer, self._skipped = common, digest(common), None

    def avoid(self, neighbors: Iterable[str]) -> None:
        """Call before `begin`, with those whose edges are thin."""
        edges = (undirected(self._node, name) for name in neighbors)
        self._thin = tuple(sorted({*self._thin, *map(self._numbers.__getitem__, edges)}))

    def begin(self, model: Vector) -> None:
        """Call once the last round is on the disk, so that a crash cannot change the model."""
        self._weights = model
        for stream in self._streams.values():
            self._notice_declared(stream.heard)

    @property
    def frame_bytes(self) -> int:
        model_bytes = 0 if self._model is None else self._model.nbytes
        return max(model_bytes, 10 * len(self._numbers) + _DECLARED_BYTES * self._may_declare)

    @property
    def _model(self) -> Vector | None:
        """With what is beside it."""
        if self._weights is None or self.beside is None:
            return self._weights
        shape = self._declared(), self._parent() is None
        if self._joined is None or self._joined[0] != shape:
            more = self.beside.entries(*shape)
            self._joined = (
                shape,
                np.concatenate([self._weights, more]) if more.size else self._weights,
            )
        return self._joined[1]

    def awaited(self) -> list[str]:
        """The neighbors without whom this node cannot know the mean."""
        if self._model is None or self._ledger.mean:
            return []
        if (skipped := self._decide()) is None:
            return [name for name in self._graph.neighbors[self._node] if not self._heard(name)]
        if skipped == self._model.size:
            return []
        return self._missing_sums() or [*filter(None, [self._parent()])]

    def conclude(self) -> Vector:
        """Call when nobody is awaited."""
        if not self._ledger.mean:
            total = self._total()
            total /= len(self._tree())
            self._keep_mean(_to_bytes(total))
        for stream in self._streams.values():
            stream.sum = None
        return self._from_bytes(self._ledger.mean)

    def mark_saved(self) -> None:
        self.is_saved = True

    def connect(self, neighbor: str) -> None:
        self._streams[neighbor] = _Stream()

    def next_frame(self, neighbor: str) -> Closing | Sum | Mean | None:
        if self._model is None:
            return None
        stream = self._streams[neighbor]
        round, declared = self._last_round(), self._declared()
        closing = Closing(round, self._unused(), self.is_saved, self._offer, declared, self._thin)
        if stream.told != closing:
            stream.told, stream.has_sent_sum = closing, False
            return closing
        if stream.has_mean or not self._agrees(stream):
            return None
        if (skipped := self._decide()) is None or skipped == self._model.size:
            return None
        if mean := self._ledger.mean:
            stream.has_mean = neighbor in (self._parent(), *self._tree()[self._node])
            return Mean(mean[skipped * self._model.itemsize :]) if stream.has_mean else None
        if neighbor != self._parent() or stream.has_sent_sum or self._missing_sums():
            return None
        stream.has_sent_sum = True
        return Sum(_to_bytes(self._total()))

    def receive(self, neighbor: str, frame: Closing | Sum | Mean) -> None:
        stream = self._streams[neighbor]
        if isinstance(frame, Closing):
            if not all(number < len(self._numbers) for number in (*frame.unused, *frame.thin)):
                raise Malformed("it names an edge that the graph does not have")
            stream.heard = replace(
                frame,
                unused=tuple(frame.unused),
                declared=tuple(frame.declared),
                thin=tuple(frame.thin),
            )
            self._notice_declared(stream.heard)
            stream.sum, stream.has_mean = None, stream.has_mean or frame.has_mean
            self._heard_unused.update(frame.unused)
            self._thin = tuple(sorted({*self._thin, *frame.thin}))
            self._ledger.accounts[neighbor].mean_of = frame.round if frame.has_mean else None
            return
        if not (stream.told and stream.heard and stream.heard.round == stream.told.round):
            raise Malformed(f"a {type(frame).__name__} frame arrived out of turn")
        if stream.heard.declared != self._declared():
            return  # its sender will hear of the rest, and send it again
        assert self._model is not None
        values = self._from_bytes(frame.values)
        skipped = self._model.size - values.size
        if isinstance(frame, Mean):
            stream.has_mean = True
            self._keep_mean(frame.values)
        elif self._decide() in (None, skipped):  # its sender has heard all offers
            stream.sum, self._skipped = values, skipped
        else:
            raise Malformed("a sum has other entries than the offers call for")

    def _decide(self) -> int | None:
        if self._skipped is None and self._common is not None:
            heard = list(map(self._heard, self._graph.neighbors[self._node]))
            if any(closing and closing.offer != self._offer for closing in heard):
                self._skipped = 0
            elif all(heard):
                self._skipped = self._common.size
        return self._skipped

    def _heard(self, neighbor: str) -> Closing | None:
        stream = self._streams.get(neighbor)
        return stream.heard if stream and self._agrees(stream) else None

    def _keep_mean(self, values: bytes) -> None:
        assert self._model is not None
        if self._common is not None and len(values) < self._model.nbytes:
            values = _to_bytes(self._common) + values
        self._ledger.declared = self._declared()
        self._ledger.mean = self._ledger.mean or values

    def _notice_declared(self, closing: Closing | None) -> None:
        """One of another round is from before the run was extended."""
        if closing and self._weights is not None and closing.round == self._last_round():
            self._heard_declared.update(closing.declared)
            self._own_declared = None

    def _declared(self) -> tuple[str, ...]:
        if self._ledger.mean or self.beside is None:
            return self._ledger.declared
        if self._own_declared is None:
            self._heard_declared.update([*self.beside.declare(self._heard_declared)])
            self._own_declared = tuple(sorted(self._heard_declared))
        return self._own_declared

    def _unused(self) -> tuple[int, ...]:
        dropped = self._graph.neighbors[self._node].keys() - self._ledger.accounts.keys()
        own = {self._numbers[undirected(self._node, name)] for name in dropped}
        return tuple(sorted(own | self._heard_unused))

    def _tree(self) -> Tree:
        unused = self._unused()
        if self._drawn is None or self._drawn[0] != (unused, self._thin):
            graph, numbers, skipped = self._graph, self._numbers, set(unused)
            in_use = {
                a: [b for b in graph.neighbors[a] if numbers[undirected(a, b)] not in skipped]
                for a in graph.nodes
            }
            thin = {edge for edge, number in numbers.items() if number in self._thin}
            self._drawn = (unused, self._thin), tree_around(self._node, graph, in_use, thin)
        return self._drawn[1]

    def _parent(self) -> str | None:
        tree, node = self._tree(), self._node
        return next((n for n in self._graph.neighbors[node] if node in tree.get(n, ())), None)

    def _agrees(self, stream: _Stream) -> bool:
        own = self._last_round(), self._unused(), self._declared(), self._thin
        heard = stream.heard
        return heard is not None and (heard.round, heard.unused, heard.declared, heard.thin) == own

    def _sum_from(self, child: str) -> Vector | None:
        stream = self._streams.get(child)
        return stream.sum if stream and self._agrees(stream) else None

    def _missing_sums(self) -> list[str]:
        return [child for child in self._tree()[self._node] if self._sum_from(child) is None]

    def _total(self) -> Vector:
        assert self._model is not None
        sums = map(self._sum_from, self._tree()[self._node])
        return _add(self._model[self._skipped :], [each for each in sums if each is not None])

    def _from_bytes(self, data: bytes) -> Vector:
        assert self._model is not None
        common_bytes = 0 if self._common is None else self._common.nbytes
        if self._model.nbytes - len(data) in (0, common_bytes):
            values = np.frombuffer(data, self._model.dtype.newbyteorder("<"))
            if np.isfinite(values).all():
                return values.astype(self._model.dtype, copy=False)
        raise Malformed("a model to average has the wrong size, or is not finite")


def _to_bytes(vector: Vector) -> bytes:
    return vector.astype(vector.dtype.newbyteorder("<"), copy=False).tobytes()
