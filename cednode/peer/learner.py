"""A round's mathematics: gradient → method → compressor → bytes, and back."""

from collections.abc import Sequence

from cednode.compress import Compressor
from cednode.dice import Dice
from cednode.errors import Malformed
from cednode.methods import Gradient, Method, Mixer
from cednode.vectors import Update

Decoded = Sequence[Update]  # one for each vector that the method sends


class Learner:
    def __init__(
        self, method: Method, compressor: Compressor, weights: Sequence[float], dice: Dice
    ) -> None:
        self.method = method
        self.compressor = compressor
        self.payload_bytes = method.vectors_sent * compressor.payload_bytes
        self.paper_bits = method.vectors_sent * compressor.paper_bits
        self._mixer = Mixer(weights, compressor.size)
        self._dice = dice

    def propose(self, round: int, gradient: Gradient, first_sent: bytes | None = None) -> bytes:
        """The first half of a round. Returns the payload for the neighbors.

        A replayed round keeps the payload that it `first_sent`, since neighbors have applied it.
        The recursion holds for any q, so the gradient need not come out as it did then.
        """
        vectors = self.method.propose(gradient)
        if first_sent is not None:
            return first_sent
        payload = b""
        for draw, vector in enumerate(vectors, start=round * len(vectors)):
            payload += self.compressor.encode(vector, lambda: self._dice.at(draw))  # noqa: B023
        return payload

    def decode(self, payload: bytes) -> Decoded:
        if len(payload) != self.payload_bytes:
            raise Malformed(f"a payload has {len(payload):,} bytes, not {self.payload_bytes:,}")
        step = self.compressor.payload_bytes
        return [
            self.compressor.decode(payload[at : at + step]) for at in range(0, len(payload), step)
        ]

    def absorb(self, messages: Sequence[Decoded]) -> None:
        """The second half. Takes this node's message, then its neighbors' in the graph's order."""
        differences = [self._mixer.difference(updates) for updates in zip(*messages, strict=True)]
        self.method.absorb(messages[0], differences)
