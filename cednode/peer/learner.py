"""A round's mathematics: gradient → method → compressor → bytes, and back."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from cednode.compress import Compressor
from cednode.dice import Dice
from cednode.errors import Malformed
from cednode.methods import Gradient, Method, Mixer
from cednode.peer.riders import Rider
from cednode.vectors import Update, Vector


class Decoded(NamedTuple):
    updates: Sequence[Update]  # one for each vector that the method sends
    notes: bytes  # the riders'


class Learner:
    def __init__(
        self,
        method: Method,
        compressor: Compressor,
        weights: Sequence[float],
        dice: Dice,
        riders: Sequence[Rider] = (),
    ) -> None:
        self.method = method
        self.compressor = compressor
        self._vector_bytes = method.vectors_sent * compressor.payload_bytes
        step = compressor.payload_bytes
        self._parts = [slice(at, at + step) for at in range(0, self._vector_bytes, step)]
        self.payload_bytes = self._vector_bytes + sum(rider.size for rider in riders)
        self.paper_bits = method.vectors_sent * compressor.paper_bits
        self._mixer = Mixer(weights, compressor.size)
        self._dice = dice
        self._riders = riders

    @property
    def converged(self) -> bool:
        return any(rider.finished for rider in self._riders)

    @property
    def covers(self) -> list[str] | None:
        """The nodes whose data the model learns from, where that can be fewer than all."""
        return None

    def arrays(self) -> dict[str, Vector]:
        """All of its state."""
        arrays = self.method.arrays()
        for rider in self._riders:
            arrays |= rider.arrays()
        return arrays

    def propose(self, round: int, gradient: Gradient, first_sent: bytes | None = None) -> bytes:
        """The first half of a round. Returns the payload for the neighbors.

        A replayed round keeps the payload that it `first_sent`, since neighbors have applied it.
        The recursion holds for any q, so the gradient need not come out as it did then.
        """
        method = self.method
        # The gradient comes first where it can, so that nothing has changed if it fails.
        g = gradient(method.x) if method.takes_given_gradients else None
        notes = [rider.before(round, method) for rider in self._riders]
        vectors = method.propose(gradient if g is None else lambda x: g)
        if first_sent is not None:
            return first_sent
        parts = [
            self.compressor.encode(vector, partial(self._dice.at, draw))
            for draw, vector in enumerate(vectors, start=round * len(vectors))
        ]
        return b"".join(parts + notes)

    def decode(self, payload: bytes) -> Decoded:
        if len(payload) != self.payload_bytes:
            raise Malformed(f"a payload has {len(payload):,} bytes, not {self.payload_bytes:,}")
        updates = []
        for part in self._parts:
            updates.append(self.compressor.decode(payload[part]))
        return Decoded(updates, payload[self._vector_bytes :])

    def absorb(self, round: int, messages: Sequence[Decoded]) -> None:
        """The second half. Takes this node's message, then its neighbors' in the graph's order."""
        at = 0
        for rider in self._riders:
            if rider.size:
                rider.hear(round, [message.notes[at : at + rider.size] for message in messages])
                at += rider.size
        by_vector = zip(*[message.updates for message in messages], strict=True)
        self.method.absorb(messages[0].updates, list(map(self._mixer.difference, by_vector)))
