"""A learner whose neighbors come and go."""

from collections.abc import Collection, Sequence
from typing import Any

from cednode.compress import Compressor
from cednode.graph import Graph
from cednode.methods import CedEfByEdge, Mixer
from cednode.methods.cadence import EVERY_STEP, Cadence
from cednode.methods.steps import Steps
from cednode.peer.in_rounds import joining
from cednode.peer.learning.learner import Decoded, Learner
from cednode.peer.learning.step_size import StepSize
from cednode.peer.learning.trailers import Coverage, Trailer
from cednode.rngs import Rngs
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
        rngs: Rngs,
        trailers: Sequence[Trailer],
        step_size: StepSize | None = None,
        cadence: Cadence = EVERY_STEP,
        steps: Steps[Any] | None = None,
    ) -> None:
        self._weights = graph.neighbors[node]
        self._names = list(self._weights)
        self._coverage = Coverage(graph.nodes, node, cadence)
        weights = list(self._weights.values())
        trailers = [*trailers, self._coverage]
        super().__init__(method, compressor, weights, rngs, trailers, step_size, cadence, steps)
        self._mixed = self._names

    @property
    def attached(self) -> list[str]:
        return [name for name, flag in zip(self._names, self.method.attached, strict=True) if flag]

    @property
    def covers(self) -> list[str]:
        return self._coverage.nodes

    def begin_with(self, nodes: Collection[str]) -> None:
        """Where some are late."""
        self._coverage.begin_with(nodes)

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

    def adopt(self, phi: Vector) -> None:
        self.method.adopt(phi)
        self.steps.notice_jump()

    def absorb(
        self, round: int, messages: Sequence[Decoded | None], sent: Decoded | None = None
    ) -> None:
        theirs = {name: m for name, m in zip(self.attached, messages[1:], strict=True) if m}
        if list(theirs) != self._mixed:
            self._mixer = Mixer([self._weights[name] for name in theirs], self.compressor.size)
            self._mixed = list(theirs)
        super().absorb(round, messages, sent)
        own, sent = messages[0] or sent, sent or messages[0]
        assert own
        assert sent
        by_edge = {self._names.index(name): message.updates[0] for name, message in theirs.items()}
        self.method.absorb_by_edge(own.updates[0], by_edge, sent.updates[0])

    def _notice_change(self) -> None:
        for trailer in self._trailers:
            trailer.notice_edge_change(is_alone=not self.attached)
