"""A peer at own pace. No action of its training waits for a link.

Its `round` is the fleet's clock: the most steps that any node has taken, as far as this one has
heard. A job's `rounds` and its schedule go by that.

The run is over at all connected nodes once it is over at one. Each then stays until its neighbors
have saved their models, so that one which is just restarting still hears of it.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from cednode.errors import Diverged, Malformed
from cednode.job import Job
from cednode.peer.actions import Export, Finish, MaySave, Save, Script, Send, Step, wait_for
from cednode.peer.base import IDLE, PeerBase
from cednode.peer.in_rounds.ledger import Account, Ledger
from cednode.peer.in_rounds.membership import Outdated
from cednode.peer.own_pace.edge import EdgeStream, Now, Stride, Traffic, repair_bytes
from cednode.peer.own_pace.learner import OwnLearner
from cednode.peer.own_pace.presence import Presence
from cednode.peer.standing import EdgePace, Overrun, Pace
from cednode.peer.streams.frames import Closing, Frame, Hello, Mean, Note, Repair, Sum, Transfer

_DROPPED, _UNUSED, _USED = range(3)  # an edge's bond
_LINKS_SHARE = 0.06  # of a core, for all of a node's edges
_SECONDS_A_MESSAGE = 0.0003  # of gRPC and the event loop, to send one and to receive one
_NEAR = 0.9  # a node counts from this share of the clock, which so goes on without the fastest
_THIN = 4  # an edge is, at this many times less than the node's best
_STEPS_TIMED = 8
_WORTH_A_NOTE = 1.5  # a change of a stride by this factor
_NOTE_EVERY = 4  # of the edge's messages, at most, for that
_REPORT_BYTES = 256  # for each end of an edge

_MAY_SAVE = MaySave(needed=False)


class End(IntEnum):
    """Why the run is over."""

    NOT_YET = 0
    LIMIT = 1  # the job's `rounds` or `duration`
    TOLERANCE = 2
    SCRIPT = 3  # some node's has ended
    GENERATION = 4  # some node's goes on with more parameters


@dataclass
class _Stream:
    repairs: bool  # whether this end is yet to send a repair
    awaits_repair: bool
    edge: EdgeStream | None = None  # once both ends are ready
    told: Note | None = None
    compared_at: int = 0  # the count of the edge's messages, at the last look for a new stride
    has_heard_end: bool = False


class OwnPeer(PeerBase[OwnLearner]):
    jumps_on_return = False

    def __init__(
        self,
        job: Job,
        node: str,
        now: Now,
        ledger: Ledger | None = None,
        restarts: int = 0,
        on_event: Callable[[int, str], None] = lambda round, text: None,
        generation: int = 0,
        guard: AbstractContextManager[object] | None = None,
    ) -> None:
        """With a lock as its `guard`, steps may be taken in another thread than the streams'."""
        self._guard = guard
        self._blow_up: Diverged | None = None
        self._now, self._on_event = now, on_event
        self._edges = {name: edge for edge, name in enumerate(job.graph.neighbors[node])}
        self.traffic = {name: Traffic() for name in self._edges}
        self._streams: dict[str, _Stream] = {}
        self._presence = Presence(job.graph, node)
        self._heard_clock = self._position = 0
        self._saved = ledger.round if ledger else 0
        self._end = End.NOT_YET
        self._is_at_end = self._is_saved = self._has_met = False
        self._stride, self._pause, self._began = Stride(), 0.0, 0.0
        self._stepped: float | None = None
        for account in ledger.accounts.values() if ledger else ():
            account.bond = _USED  # whatever came after the checkpoint is lost
        super().__init__(job, node, ledger or Ledger.for_job(job, node), restarts, generation)

    def _begin(self, learner: OwnLearner) -> None:
        learner.method.guard = self._guard or learner.method.guard
        learner.method.add_up()
        self._began = self._now() - learner.course.seconds
        self._position = self.ledger.round
        self._notice_edges()
        self._look_for_end()

    def _train(self) -> Script:
        ledger, count = self.ledger, self.ledger.round
        while (yield IDLE):
            yield Step(ledger.round)
            if self._blow_up:
                raise self._blow_up
            self._time_step()
            count = max(count + 1, math.ceil(_NEAR * self._clock))
            ledger.round = self._clock if self._end else max(count, self._clock)
            self._position = max(self._position + 1, ledger.round)
            if ledger.mean and not self._end:
                ledger.drop_mean()
            self._look_for_end()
            yield _MAY_SAVE
        yield from self._finish()

    def _finish(self) -> Script:
        self.is_finishing, ledger = True, self.ledger
        if not self._end and not self.learner.steps.counts.steps:
            for name in list(ledger.accounts):  # or it would end the others' run at its start
                self._drop(name, "this node's script has taken no step")
        else:
            self._reach_end(End.GENERATION if self.has_next_generation else End.SCRIPT)
        had_finished = self._saved == ledger.round and not self._unconfirmed()
        ledger.round = self._clock
        model = self.learner.model
        yield Send()
        if averaging := self._averaging:
            averaging.avoid(self._thin_edges())
            averaging.begin(model)
            yield from wait_for(averaging.awaited)
            model = averaging.conclude()
            yield Send()
        yield Export(model)
        if not had_finished:
            yield Save()
        self._is_saved = True
        if averaging:
            averaging.mark_saved()
        yield Send()
        yield from wait_for(lambda: [n for n in self._unconfirmed() if n not in self._given_up])
        if not had_finished:
            yield Save()  # so that a later start knows whom there is no need to wait for
        yield Finish(self._unconfirmed())

    # Where the run stands

    @property
    def _clock(self) -> int:
        return max(self.ledger.round, self._heard_clock)

    @property
    def steps(self) -> int:
        """Where a loop stands: each step moves it on by one, or to the clock."""
        return self.learner.cadence.steps_before(self._position)

    @property
    def next_batch(self) -> int:
        return self.first_round + self.learner.steps.counts.steps

    @property
    def is_local_step_next(self) -> bool:
        return True

    @property
    def is_at_end(self) -> bool:
        """It changes only in a step."""
        return self._is_at_end

    @property
    def overrun(self) -> Overrun | None:
        """A loop that does not follow the clock must be allowed as many steps as the fastest's."""
        if self._is_at_end and self.learner.converged:
            return Overrun("within the tolerance", is_mistake=False)
        if self._is_at_end and self._is_out_of_time:
            return Overrun("as the job's `duration` says", is_mistake=False)
        return None

    @property
    def pace(self) -> Pace:
        if not self._learner:
            return Pace(0, 0.0, {}, 0)
        now = self._now()
        edges = {
            name: EdgePace(each.recent_rate(now), each.length, each.disagreement, each.turns)
            for name, each in self.traffic.items()
        }
        steps = self.learner.steps
        seconds = 0.0 if self._end else self._stride.seconds
        if seconds and self._stepped is not None:
            seconds = max(seconds, (now - self._stepped) / 2)
        return Pace(steps.counts.steps, 1 / seconds if seconds else 0.0, edges, steps.frozen_steps)

    @property
    def is_done(self) -> bool:
        return self._is_saved

    @property
    def is_needed(self) -> bool:
        return not self._is_saved or bool(self._unconfirmed())

    @property
    def is_in_rounds(self) -> bool:
        return self._ready is not None and (self._has_met or not self.ledger.accounts)

    @property
    def saved_round(self) -> int:
        return self._saved

    @property
    def covers(self) -> Sequence[str]:
        return self._presence.covers

    @property
    def paper_bits_sent(self) -> int:
        return max((traffic.paper_bits for traffic in self.traffic.values()), default=0)

    def awaited(self) -> list[str]:
        if not self._ready:
            return self.agreement.awaited()
        return self._averaging.awaited() if self._averaging else []

    def snapshot(self) -> tuple[Ledger, int]:
        return self.ledger.copy(), 0

    def mark_saved(self, round: int, token: int) -> None:
        self._saved = round

    def _start_at(self, round: int) -> None:
        self.ledger.round = max(self.ledger.round, round)

    def _last_round(self) -> int:
        return 0  # the clocks differ

    # The end

    @property
    def _is_out_of_time(self) -> bool:
        return self.learner.course.seconds >= (self._job.duration or math.inf)

    def _time_step(self) -> None:
        now, last, usual = self._now(), self._stepped, self._stride.seconds
        if last is not None:
            # A node that seems slow gets too large a gain, so a pause must count for little.
            seconds = min(now - last, 2 * usual or math.inf)
            usual += (seconds - usual) / (_STEPS_TIMED if seconds > usual / 2 > 0 else 1)
        self._stride = Stride(self.learner.steps.rate, usual, self._pause)
        self._stepped = now
        if not self._end:
            self.learner.course.seconds = now - self._began

    def _look_for_end(self) -> None:
        learner = self.learner
        if learner.converged or (learner.is_content and not self.ledger.accounts):
            self._reach_end(End.TOLERANCE)
        elif self.ledger.round >= self._job.rounds or self._is_out_of_time:
            self._reach_end(End.LIMIT)
        self._is_at_end = self._end not in (End.NOT_YET, End.GENERATION)

    def _reach_end(self, end: End) -> None:
        if end and not self._end:
            self._end, self.learner.steps.is_frozen = end, True
            self.learner.course.has_converged = end is End.TOLERANCE

    def _thin_edges(self) -> list[str]:
        rates = {name: each.capacity for name, each in self.traffic.items() if each.capacity}
        return [name for name, rate in rates.items() if _THIN * rate < max(rates.values())]

    def _unconfirmed(self) -> list[str]:
        return [name for name, account in self.ledger.accounts.items() if not account.saved]

    # Edges that come and go

    def give_up_on(self, neighbor: str, why: str) -> bool:
        if not self._ready:
            return self.is_late(neighbor) or (self.is_late(self.node) and bool(self._streams))
        if self._is_saved:
            self._given_up.add(neighbor)
        elif self._job.on_peer_loss == "evict":
            self._drop(neighbor, why)
        else:
            return False
        return True

    def notice_leaving(self, neighbor: str) -> bool:
        self.disconnect(neighbor)
        return self.give_up_on(neighbor, "it has left")

    def notice_finish(self, neighbor: str) -> None:
        if self._ready and not self._is_saved and neighbor in self._unconfirmed():
            self.disconnect(neighbor)
            self._drop(neighbor, "it has finished")
        self._given_up.add(neighbor)

    def _drop(self, neighbor: str, why: str) -> None:
        if self.ledger.accounts.pop(neighbor, None):
            self.learner.method.set_edge(self._edges[neighbor], 0.0, 0.0)
            self._on_event(self.round, f"dropped the edge to {neighbor}: {why}")
            self._notice_edges()

    def _use(self, neighbor: str) -> None:
        if is_new := neighbor not in (accounts := self.ledger.accounts):
            self._on_event(self.round, f"joined {neighbor}")
        accounts.setdefault(neighbor, Account()).bond = _USED
        if is_new:
            self._notice_edges()

    def _notice_edges(self) -> None:
        self.learner.edges_in_use = [self._edges[name] for name in self.ledger.accounts]
        self.learner.forget_vote()
        self._report()

    def _report(self) -> None:
        dropped = tuple(name for name in self._edges if name not in self.ledger.accounts)
        self._presence.issue(dropped, self.learner.is_content)
        if self.learner.is_content and self._presence.are_all_content:
            self._reach_end(End.TOLERANCE)

    # Streams

    def _bond(self, neighbor: str) -> int:
        account = self.ledger.accounts.get(neighbor)
        return account.bond if account else _DROPPED

    def _has_company(self, besides: str) -> bool:
        in_use = (name for name, s in self._streams.items() if s.edge and not s.awaits_repair)
        return any(name != besides and self.is_attached(name) for name in in_use)

    def _edge_state(self, neighbor: str) -> dict[str, Any]:
        return {
            "received": self.traffic[neighbor].received,
            "bond": self._bond(neighbor),
            "clock": self.ledger.round,
            "has_company": self._has_company(besides=neighbor),
        }

    def _connect(self, own: Hello, theirs: Hello) -> None:
        if own.bond != self._bond(own.to):
            raise Outdated("the edge was dropped during the handshake")
        rank, is_sound = self._job.graph.rank, own.bond == theirs.bond == _UNUSED
        leader = max(own, theirs, key=lambda h: (h.has_company, h.clock, -rank[h.node]))
        leads = leader is own
        self._streams[own.to] = _Stream(leads and not is_sound, not leads and not is_sound)

    def disconnect(self, neighbor: str) -> None:
        super().disconnect(neighbor)
        self._streams.pop(neighbor, None)

    def _mark_ready(self, neighbor: str) -> None:
        if (stream := self._streams.get(neighbor)) and not stream.edge:
            edge, traffic = self._edges[neighbor], self.traffic[neighbor]
            stream.edge = EdgeStream(self.learner, edge, traffic, self._now)
            self._presence.connect(neighbor)
            self._has_met = True
            self._follow_edges()
            self._stride = self._stride._replace(pause=self._pause)

    def frame_limit(self, neighbor: str) -> int:
        if not ((stream := self._streams.get(neighbor)) and stream.edge):
            return super().frame_limit(neighbor)
        learner, reports = self.learner, 2 * len(self._job.graph.edges) * _REPORT_BYTES
        mean = self._averaging.frame_bytes if self._averaging else 0
        return max(repair_bytes(learner.compressor.size), learner.payload_bytes, mean) + reports

    def next_due(self, neighbor: str) -> float:
        stream = self._streams.get(neighbor)
        if not (stream and stream.edge) or self._end or self._blow_up or stream.awaits_repair:
            return math.inf
        return stream.edge.next_due(self._stride) if self.is_attached(neighbor) else math.inf

    def next_frame(self, neighbor: str) -> Frame | None:
        if neighbor not in self._told_ready:
            return self._next_of_set_up(neighbor)
        if not ((stream := self._streams.get(neighbor)) and (edge := stream.edge)):
            return None
        if stream.awaits_repair or self._blow_up:
            return None
        if stream.repairs:
            stream.repairs, repair = False, edge.repair(self._clock, self.is_attached(neighbor))
            self._rejoin(neighbor)
            return repair
        stride = self._stride
        if note := self._next_note(neighbor, stream, stride):
            return note
        if not self.is_attached(neighbor):
            return None
        if self._end:
            averaging = self._averaging if stream.has_heard_end else None
            return averaging.next_frame(neighbor) if averaging else None
        try:
            transfer = edge.next_transfer(stride, self._clock)
        except Diverged as error:  # it is the step's to tell
            self._blow_up = error
            return None
        if transfer and transfer.payload:
            self._follow_edges()
            self.ledger.accounts[neighbor].bond = _USED
            self.ledger.messages += 1
            self.ledger.spared += self.learner.payload_bytes - len(transfer.payload)
        return transfer

    def _follow_edges(self) -> None:
        edges = [stream.edge for stream in self._streams.values() if stream.edge]
        # To take a message is about half the work of making one.
        self._pause = sum(_SECONDS_A_MESSAGE + 1.5 * edge.work for edge in edges) / _LINKS_SHARE
        turn = min((edge.turn for edge in edges), default=math.inf)
        if self._stride.seconds and turn < math.inf:
            self.learner.steps.steps_a_turn = turn / self._stride.seconds

    def _rejoin(self, neighbor: str) -> None:
        """An average that has begun takes no more edges."""
        if self.is_attached(neighbor) or not self.is_finishing:
            self._use(neighbor)
        else:
            self.learner.method.set_edge(self._edges[neighbor], 0.0, 0.0)

    def _next_note(self, neighbor: str, stream: _Stream, stride: Stride) -> Note | None:
        assert stream.edge
        if self.learner.is_content != self._presence.is_content:
            self._report()  # and not in the step, which may be in another thread
        state = self._end, self._is_saved, not self.is_attached(neighbor)
        told, count = stream.told, self.traffic[neighbor].messages
        is_due = not told or (told.end, told.is_saved, told.has_dropped) != state
        is_due = is_due or self._presence.has_news_for(neighbor)
        if not is_due and count < stream.compared_at + _NOTE_EVERY * bool(told and told.seconds):
            return None
        stream.compared_at = count
        stride = stride._replace(pause=max(stride.pause, stream.edge.gauge.least_interval))
        is_due = is_due or _differs(stride, told)
        if not is_due:
            return None
        elapsed, reports = self.learner.course.seconds, self._presence.tell(neighbor)
        stream.told = Note(*stride, self._clock, elapsed, *state, reports)
        return stream.told

    def receive(self, neighbor: str, frame: Frame) -> None:
        if not self._ready:
            self._follow_set_up()
        stream = self._streams.get(neighbor)
        if not (stream and (edge := stream.edge)):
            self._receive_of_set_up(neighbor, frame)
            return
        is_in_use = self.is_attached(neighbor)
        match frame:
            case Transfer() if not (stream.awaits_repair or stream.repairs):
                edge.take_transfer(frame, applies=is_in_use and not self._end)
                self._heard_clock = max(self._heard_clock, frame.clock)
                if frame.payload and is_in_use:
                    self.ledger.accounts[neighbor].bond = _USED
            case Repair() if stream.awaits_repair:
                edge.take_repair(frame)
                if not (self._end or self._has_company(besides=neighbor)):
                    self.learner.method.adopt(self._edges[neighbor])
                stream.awaits_repair = False
                self._heard_clock = max(self._heard_clock, frame.clock)
                self._rejoin(neighbor)
            case Note():
                self._take_note(neighbor, stream, frame)
            case Closing() | Sum() | Mean() if self._averaging and stream.has_heard_end:
                if is_in_use:
                    self._averaging.receive(neighbor, frame)
            case _:
                self._receive_of_set_up(neighbor, frame)

    def _take_note(self, neighbor: str, stream: _Stream, note: Note) -> None:
        assert stream.edge
        stride, course = Stride(note.rate, note.seconds, note.pause), self.learner.course
        if not all(0 <= each < math.inf for each in (*stride, note.elapsed)) or note.end > max(End):
            raise Malformed("a note's figures are out of range")
        self._presence.hear(neighbor, note.reports)
        stream.edge.theirs = stride
        self._heard_clock = max(self._heard_clock, note.clock)
        if note.elapsed > course.seconds:
            course.seconds, self._began = note.elapsed, self._now() - note.elapsed
        if note.has_dropped:
            self._drop(neighbor, "the other end has dropped it")
        if account := self.ledger.accounts.get(neighbor):
            account.saved = int(note.is_saved)
            stream.has_heard_end = bool(note.end)
            self._reach_end(End(note.end))
        if note.reports:
            self._report()


def _differs(stride: Stride, told: Note | None) -> bool:
    assert told
    pairs = zip(stride, (told.rate, told.seconds, told.pause), strict=True)
    return any(max(pair) > _WORTH_A_NOTE * min(pair) for pair in pairs)
