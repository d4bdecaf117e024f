"""`on_peer_loss: evict`: edges that are dropped, and edges that join again.

An edge that is in use has a bond: a number that both ends derived when it joined. The rules:

1. A node may drop an edge at any time. It then hangs up, and the next hellos show the other end
   that the bonds differ. Any other doubt about an edge is settled in the same way.
2. On a stream without a bond, each end offers a round, and does not start that round before it has
   the other's offer. Both draw the same meeting from the two offers.
3. Either they meet at the later round, or one follows the other: it drops all its edges and jumps
   to the other's round. So connected nodes always count rounds alike, and the node that is
   furthest behind can always go on. That is why there is no deadlock.
4. Before that round, each sends its φ. With both, the edge has a bond.
"""

from collections.abc import Callable
from dataclasses import dataclass
from zlib import crc32

import numpy as np

from cednode.errors import Malformed
from cednode.graph import Graph
from cednode.peer.in_rounds.exchange import Exchange
from cednode.peer.in_rounds.joining import arrange_meeting
from cednode.peer.learning.elastic import ElasticLearner
from cednode.peer.streams.frames import Join, Offer
from cednode.vectors import Vector

_LARGEST_VALUE = 2.0**120


class Outdated(Exception):
    """What was said on a stream no longer holds. Close it; the next one starts afresh."""


@dataclass
class _Talk:
    """How far an edge without a bond has come on its current stream."""

    ready: bool = False
    own: Offer | None = None
    theirs: Offer | None = None
    round: int | None = None  # of the join, once both offers are in
    own_join: Join | None = None
    their_join: Join | None = None
    declined: bool = False


class Membership:
    def __init__(self, graph: Graph, node: str, exchange: Exchange, rounds: int) -> None:
        self.on_event: Callable[[str], None] = lambda text: None
        self._graph, self._node, self._rounds = graph, node, rounds
        self._exchange, self._ledger = exchange, exchange.ledger
        self._talks: dict[str, _Talk] = {}
        self._outbox: dict[str, list[Offer | Join]] = {}
        self._outdated: set[str] = set()
        self._leader: str | None = None
        self._adopts = False
        self._at_rest = False
        self._fresh_rounds = 0
        self._is_over = False
        self._begun: ElasticLearner | None = None

    def begin(self, learner: ElasticLearner) -> None:
        self._begun = learner
        if self._graph.late and not self._ledger.own.end:
            is_late = self._node in self._graph.late
            learner.begin_with([self._node] if is_late else self._graph.parents)

    @property
    def _learner(self) -> ElasticLearner:
        """Streams come and go during set-up too, but none is ready to join before its end."""
        assert self._begun
        return self._begun

    @property
    def _rounds_to_cross(self) -> int:
        return len(self._graph.nodes) * self._ledger.rounds_a_hop

    # Streams

    def connect(self, neighbor: str) -> None:
        """Call after the exchange has taken the stream, or for an edge without a bond."""
        self.disconnect(neighbor)
        if neighbor not in self._ledger.accounts:
            self._talks[neighbor] = _Talk()

    def disconnect(self, neighbor: str) -> None:
        self._outdated.discard(neighbor)
        self._outbox.pop(neighbor, None)
        self._talks.pop(neighbor, None)
        if neighbor == self._leader:  # the other offers counted on following it
            self._leader = None
            self._take_back_offers()

    def check(self, neighbor: str) -> None:
        if neighbor in self._outdated:
            raise Outdated("the edge starts afresh")

    @property
    def has_company(self) -> bool:
        return bool(self._talks)

    def is_talking(self, neighbor: str) -> bool:
        return neighbor in self._talks

    def mark_ready(self, neighbor: str) -> None:
        self._talks[neighbor].ready = True

    def next_frame(self, neighbor: str) -> Offer | Join | None:
        talk = self._talks.get(neighbor)
        if talk and talk.ready and talk.own is None:
            self._offer(neighbor, talk)
        return self._outbox[neighbor].pop(0) if self._outbox.get(neighbor) else None

    def receive(self, neighbor: str, frame: Offer | Join) -> None:
        talk = self._talks.get(neighbor)
        if talk and talk.ready and isinstance(frame, Offer) and talk.theirs is None:
            if frame.round >= self._rounds:
                raise Malformed(f"an offer of round {frame.round:,}, which is past the end")
            if talk.own is None:
                self._offer(neighbor, talk)
            talk.theirs = frame
            self._arrange(neighbor, talk)
        elif talk and isinstance(frame, Join) and frame.round == talk.round and not talk.their_join:
            if (
                len(frame.phi) != self._learner.method.phi.nbytes
                or not np.abs(_phi(frame)).max() < _LARGEST_VALUE
            ):
                raise Malformed("a model to join with has the wrong size, or is not finite")
            talk.their_join = frame
        else:
            raise Malformed(f"a {type(frame).__name__} frame arrived out of turn")
        self._proceed()

    # Edges

    def drop(self, neighbor: str, why: str) -> None:
        """Rule 1. The learner follows at the next `catch_up`."""
        if neighbor in self._ledger.accounts:
            self._exchange.close_account(neighbor)
            self._outdated.add(neighbor)
            self.on_event(f"dropped the edge to {neighbor}: {why}")

    def catch_up(self) -> None:
        """Call before each half of a round."""
        self._learner.keep_only(self._ledger.accounts)

    def rest(self, replayed: bool) -> None:
        """Call after each round. The learner may then change with any frame, until `go_on`."""
        self._fresh_rounds += not replayed
        self._at_rest = True
        if self._learner.is_over(self._ledger.round, self._rounds):
            self.end()
        self._proceed()

    def end(self) -> None:
        """No edge joins from now on."""
        self._is_over, self._leader = True, None
        self._take_back_offers()

    def awaited(self) -> list[str]:
        """The neighbors that keep this node from its next round."""
        if not self._at_rest:
            return []
        if self._leader:
            return [self._leader]
        round = self._ledger.round
        return [
            name
            for name, talk in self._talks.items()
            if talk.own and not talk.declined and (talk.round or talk.own.round) <= round
        ]

    def go_on(self) -> None:
        self._at_rest = False

    def _offer(self, neighbor: str, talk: _Talk) -> None:
        promised = self._talks[self._leader].round if self._leader else None
        round = self._learner.first_join_from((promised or self._ledger.round) + 1)
        talk.declined = self._is_over or round >= self._rounds
        talk.own = Offer(
            0 if talk.declined else round,
            bonded=bool(promised or self._ledger.accounts),
            live=bool(promised) or self._fresh_rounds >= self._rounds_to_cross,
        )
        self._outbox.setdefault(neighbor, []).append(talk.own)

    def _arrange(self, neighbor: str, talk: _Talk) -> None:
        assert talk.own and talk.theirs
        if talk.declined or not talk.theirs.round:
            talk.declined = True
            return
        offers = {self._node: talk.own, neighbor: talk.theirs}
        meeting = arrange_meeting(self._graph, offers, self._ledger.rounds_a_hop)
        talk.round = meeting.round
        if meeting.follower == self._node:
            # If it was about to take another leader's model, it still has none of its own to keep.
            self._adopts = meeting.adopts or (self._adopts and bool(self._leader))
            self._leader = neighbor
            self._take_back_offers()
            for name in list(self._ledger.accounts):
                self.drop(name, f"this node moves on to the round of {neighbor}")

    def _take_back_offers(self) -> None:
        for name, talk in list(self._talks.items()):
            if name != self._leader and talk.own and not talk.declined:
                del self._talks[name]
                self._outdated.add(name)

    def _proceed(self) -> None:
        if not self._at_rest:
            return
        self.catch_up()
        if self._leader:
            if (join := self._talks[self._leader].their_join) is None:
                return
            if self._adopts:
                self._learner.adopt(_phi(join))
            self._exchange.jump_to(join.round)
            self._leader, self._fresh_rounds = None, self._rounds_to_cross
        round = self._ledger.round
        for name, talk in list(self._talks.items()):
            if talk.round == round and talk.own_join is None:
                phi = self._learner.method.phi.astype("<f8").tobytes()
                talk.own_join = Join(round, phi, self._ledger.own.digest(round))
                self._outbox.setdefault(name, []).append(talk.own_join)
            if talk.own_join and talk.their_join:
                self._bond(name, talk.own_join, talk.their_join)

    def _bond(self, neighbor: str, own: Join, theirs: Join) -> None:
        del self._talks[neighbor]
        checks = sorted(
            crc32(join.phi, join.digest ^ join.round & 0xFFFFFFFF) for join in (own, theirs)
        )
        self._learner.attach(neighbor, _phi(theirs))
        order = list(self._graph.neighbors[self._node])
        self._exchange.open_account(neighbor, checks[0] << 32 | checks[1] | 2, theirs.digest, order)
        self.on_event(f"joined {neighbor}")


def _phi(join: Join) -> Vector:
    return np.frombuffer(join.phi, "<f8")
