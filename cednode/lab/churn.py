"""Plays a script of events on simulated nodes. Each takes effect at once, at both ends."""

from collections import deque
from collections.abc import Sequence

from cednode.graph import Graph, undirected
from cednode.job.events import Event
from cednode.peer.in_rounds.joining import arrange_meeting
from cednode.peer.learning.elastic import ElasticLearner
from cednode.peer.set_up.trainer import Trainer
from cednode.peer.streams.frames import Offer
from cednode.vectors import Vector


class Churn:
    def __init__(
        self,
        graph: Graph,
        agents: dict[str, Trainer],
        neighbors: dict[str, list[str]],
        start: Vector,
        events: Sequence[Event],
    ) -> None:
        """Keeps `neighbors` up to date: the nodes that are there, and whom each is attached to."""
        self.noticed: dict[str, list[tuple[int, str]]] = {node: [] for node in agents}
        self.joined: dict[tuple[str, str], int] = {}  # the last round, for each end of an edge
        self._graph, self._agents, self._neighbors, self._start = graph, agents, neighbors, start
        self._events = deque(events)
        self._cut: set[tuple[str, ...]] = set()
        self._joins_wait = False
        self._returned: set[str] = set()  # and not yet offered a join

    def apply(self, round: int) -> bool:
        """Call before each round. Returns whether anything changed."""
        due = False
        while self._events and self._events[0].round <= round:
            self._note(self._events.popleft())
            self._drop_edges(round)
            due = True
        if not due and not self._joins_wait:
            return False
        self._joins_wait = any(
            self._learner(n).first_join_from(round) > round for n in self._neighbors
        )
        if not self._joins_wait:
            self._join_edges(round)
            self._returned.clear()
        for node in self._neighbors:
            self._neighbors[node] = self._learner(node).attached
        return due or not self._joins_wait

    def _note(self, event: Event) -> None:
        node = event.nodes[0]
        if event.kind in ("cut", "mend"):
            self._cut ^= {event.nodes}
        elif event.kind == "leave":
            del self._neighbors[node]
        else:
            if event.kind == "replace":
                self._agents[node] = self._agents[node].afresh(self._start)
            self._learner(node).keep_only(())
            self._neighbors[node] = []
            self._returned.add(node)

    def _drop_edges(self, round: int) -> None:
        for node in self._neighbors:
            learner = self._learner(node)
            lost = [name for name in learner.attached if not self._is_open(node, name)]
            learner.keep_only(set(learner.attached) - set(lost))
            self.noticed[node] += [(round, f"dropped the edge to {name}") for name in lost]

    def _join_edges(self, round: int) -> None:
        """Edges at nodes that have company come first, so that a lone node takes their model."""
        missing = [
            (a, b)
            for a, b in self._graph.edges
            if self._is_open(a, b) and b not in self._learner(a).attached
        ]
        while missing:
            edge = max(missing, key=lambda ends: max(map(self._standing, ends)))
            missing.remove(edge)
            # In a real run, timing decides which end is behind. Here it is the less settled one.
            behind, ahead = sorted(edge, key=self._standing)
            offers = {behind: self._offer(behind, round), ahead: self._offer(ahead, round + 1)}
            meeting = arrange_meeting(self._graph, offers)
            ends = {behind: ahead, ahead: behind}
            if meeting.follower and meeting.adopts:
                leader = self._learner(ends[meeting.follower])
                self._learner(meeting.follower).adopt(leader.method.phi)
            for node, other in ends.items():
                self._learner(node).attach(other, self._learner(other).method.phi)
                self.joined[node, other] = round
                self.noticed[node].append((round, f"joined {other}"))

    def _offer(self, node: str, round: int) -> Offer:
        bonded, has_stayed = self._standing(node)
        return Offer(round, bonded, live=bonded or has_stayed)

    def _standing(self, node: str) -> tuple[bool, bool]:
        return bool(self._learner(node).attached), node not in self._returned

    def _is_open(self, a: str, b: str) -> bool:
        there = all(n in self._neighbors and not self._learner(n).converged for n in (a, b))
        return there and undirected(a, b) not in self._cut

    def _learner(self, node: str) -> ElasticLearner:
        learner = self._agents[node].learner
        assert isinstance(learner, ElasticLearner)
        return learner
