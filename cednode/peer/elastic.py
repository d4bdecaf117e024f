"""A learner whose neighbors come and go."""

from collections.abc import Collection, Sequence

import numpy as np

from cednode.compress import Compressor
from cednode.dice import Dice
from cednode.graph import Graph
from cednode.methods import CedEfByEdge, Mixer
from cednode.peer import joining
from cednode.peer.learner import Decoded, Learner
from cednode.peer.step_size import StepSize
from cednode.peer.trailers import Coverage, Trailer
from cednode.vectors import Vector


class ElasticLearner(Learner):
    """`absorb` takes the messages of the attached neighbors only."""

    method: CedEfByEdge

    def __init__(
        self,
        method: CedEfByEdge,
        compressor: Compressor,
        graph: Graph,
        node: str,
        dice: Dice,
        trailers: Sequence[Trailer],
        step_size: StepSize | None = None,
    ) -> None:
        self._weights = graph.neighbors[node]
        self._names = list(self._weights)
        self._coverage = Coverage(graph.nodes, node)
        weights = list(self._weights.values())
        super().__init__(method, compressor, weights, dice, [*trailers, self._coverage], step_size)
        self._mixed = self._names

    @property
    def attached(self) -> list[str]:
        return [name for name, flag in zip(self._names, self.method.attached, strict=True) if flag]

    @property
    def covers(self) -> list[str]:
        return self._coverage.nodes

    def first_join_from(self, round: int) -> int:
        """The first round, from this one on, before which an edge may be attached."""
        return joining.first_join_from(round, self._vote.voting if self._vote else None)

    def keep_only(self, neighbors: Collection[str]) -> None:
        for name in self.attached:
            if name not in neighbors:
                self.method.detach(self._names.index(name))
                self._notice_change()

    def attach(self, neighbor: str, their_phi: Vector) -> None:
        self.method.attach(self._names.index(neighbor), their_phi)
        self._notice_change()

    def absorb(self, round: int, messages: Sequence[Decoded]) -> None:
        if (attached := self.attached) != self._mixed:
            self._mixer = Mixer([self._weights[name] for name in attached], self.compressor.size)
            self._mixed = attached
        super().absorb(round, messages)
        own, *theirs = (message.updates[0] for message in messages)
        edges = np.flatnonzero(self.method.attached).tolist()
        self.method.absorb_by_edge(own, dict(zip(edges, theirs, strict=True)))

    def _notice_change(self) -> None:
        for trailer in self._trailers:
            trailer.notice_edge_change(is_alone=not self.attached)
