"""A round's mathematics: gradient → method → compressor → bytes, and back."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from cednode.compress import Compressor
from cednode.compress.packing import packing_for
from cednode.dice import Dice
from cednode.errors import Diverged, Malformed
from cednode.methods import Gradient, LocalSteps, Method, Mixer
from cednode.methods.local_steps import Local
from cednode.peer.plan import Cadence
from cednode.peer.step_size import StepSize
from cednode.peer.trailers import ToleranceVote, Trailer
from cednode.vectors import Update, Vector

EVERY_STEP = Cadence()
_NOTHING = Update(np.empty(0, np.intp), np.empty(0))


class Decoded(Struct, frozen=True, gc=False):
    updates: Sequence[Update]  # one for each vector that the method sends
    trailers: bytes


class Learner:
    def __init__(
        self,
        method: Method,
        compressor: Compressor,
        weights: Sequence[float],
        dice: Dice,
        trailers: Sequence[Trailer] = (),
        step_size: StepSize | None = None,
        cadence: Cadence = EVERY_STEP,
        local: Local | None = None,
    ) -> None:
        self.method = method
        self.cadence = cadence
        self.local = local
        if not local and (cadence.local_steps > 1 or cadence.lag):
            self.local = LocalSteps(method, cadence.local_steps, looks_ahead=bool(cadence.lag))
        self.compressor = compressor
        self._packing = packing_for(compressor, method.vectors_sent)
        self._trailer_bytes = sum(trailer.size for trailer in trailers)
        self._least_bytes = self._packing.least + self._trailer_bytes
        self.payload_bytes = self._packing.most + self._trailer_bytes  # the most, if they vary
        self.paper_bits = method.vectors_sent * compressor.paper_bits
        self._mixer = Mixer(weights, compressor.size)
        self._dice = dice
        self._trailers = trailers
        self._step_size = step_size
        self._vote = next((each for each in trailers if isinstance(each, ToleranceVote)), None)

    @property
    def converged(self) -> bool:
        return self._vote is not None and self._vote.has_passed

    def is_over(self, round: int, rounds: int) -> bool:
        """Whether a run of at most `rounds` ends before this round."""
        return round >= rounds or self.converged

    def may_end_with(self, round: int, rounds: int) -> bool:
        return round + 1 >= rounds or bool(self._vote and self._vote.is_counted_in(round))

    @property
    def point(self) -> Vector:
        """Where the next gradient is wanted."""
        return self.local.point if self.local else self.method.x

    def result(self, is_at_end: bool) -> Vector:
        return self.local.result(is_at_end) if self.local else self.method.x

    def common_result(self, result: Vector) -> Vector | None:
        return self.local.common_result(result) if self.local else None

    @property
    def covers(self) -> list[str] | None:
        """The nodes whose data the model learns from, where that can be fewer than all."""
        return None

    def arrays(self) -> dict[str, Vector]:
        """All of its state."""
        arrays = self.method.arrays()
        for part in filter(None, (self.local, self._step_size, *self._trailers)):
            arrays |= part.arrays()
        return arrays

    def take_step(self, round: int, gradient: Gradient) -> None:
        """Only if there is a `local`. `propose` then asks for no gradient."""
        assert isinstance(self.local, LocalSteps)
        g, is_first = gradient(self.local.point), self.local.is_first
        self.method.pace = 1.0
        if self._step_size:
            self._step_size.apply(round, self.method, self.local)
        for trailer in self._trailers:
            trailer.notice_step(is_first)
        self.local.take(g)

    def preview(self, messages: Sequence[Decoded]) -> None:
        """Those that `absorb` will get in this round."""
        assert self.local
        updates = [message.updates[0] for message in messages]
        self.local.preview(updates[0], self._mixer.difference(updates))

    def propose(self, round: int, gradient: Gradient, first_sent: bytes | None = None) -> bytes:
        """The first half of a round. Returns the payload for the neighbors.

        A replayed round keeps the payload that it `first_sent`, since neighbors have applied it.
        The recursion holds for any q, so the gradient need not come out as it did then.
        """
        method, g = self.method, None
        if self.local:
            self.local.close()
        else:
            # The gradient comes first where it can, so that nothing has changed if it fails.
            g = gradient(method.x) if method.takes_given_gradients else None
            if self._step_size:
                self._step_size.apply(round, method)
        trailers = b""
        for trailer in self._trailers:
            trailers += trailer.write(round, method)
        if self.local:
            vectors = self.local.propose()
        else:
            vectors = method.checked_propose(gradient if g is None else lambda x: g)
        if first_sent is not None:
            return first_sent
        return self._packing.pack(vectors, self._dice.at, round * len(vectors)) + trailers

    def decode(self, payload: bytes) -> Decoded:
        least, most = self._least_bytes, self.payload_bytes
        if not least <= len(payload) <= most:
            allowed = f"{least:,} to " * (least < most) + f"{most:,}"
            raise Malformed(f"a payload has {len(payload):,} bytes, not {allowed}")
        end = len(payload) - self._trailer_bytes
        return Decoded(self._packing.unpack(payload[:end]), payload[end:])

    def absorb(
        self, round: int, messages: Sequence[Decoded | None], sent: Decoded | None = None
    ) -> None:
        """The second half. Takes this node's message, then its neighbors' in the graph's order.

        With a lag they are of an earlier round, and `sent` is this round's own. An edge that was
        not yet in use in that round has None.
        """
        due = [message for message in messages if message]
        sent, at = sent or due[0], 0
        for trailer in self._trailers:
            part = slice(at, at := at + trailer.size)
            trailer.notice_sent(round, sent.trailers[part])
            trailer.read(round, [message.trailers[part] for message in due])
        differences = []
        for vector in range(self.method.vectors_sent):
            updates = [message.updates[vector] for message in due]
            differences.append(self._mixer.difference(updates) if updates else _NOTHING)
        self.method.checked_absorb(sent.updates, differences)
        if self.local:
            self.local.follow(sent.updates[0], [message.updates[0] for message in due])


def explain_divergence(error: Diverged, node: str, round: int, learner: Learner) -> Diverged:
    advice = (learner.local and learner.local.advice) or learner.method.advice()
    return Diverged(f"node {node} diverged in round {round:,}: {error}; {advice}")
