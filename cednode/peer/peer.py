"""The protocol as a state machine: frames go in, and frames and actions come out.

A driver owns the I/O. It needs only the methods and properties here; the parts that they pass on to
are the peer's own.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from cednode.errors import Malformed, Refusal
from cednode.job import Job
from cednode.methods.attached.moves import no_move
from cednode.peer.actions import Action, Begin, Idle, Script
from cednode.peer.in_rounds.averaging import Averaging, Beside
from cednode.peer.in_rounds.exchange import Exchange, StaleNeighbor
from cednode.peer.in_rounds.ledger import Account, Ledger
from cednode.peer.in_rounds.membership import Membership, Outdated
from cednode.peer.in_rounds.rounds import NeighborFinished, finish_run, play_step
from cednode.peer.learning.elastic import ElasticLearner
from cednode.peer.learning.learner import Learner
from cednode.peer.plans.survey import Survey
from cednode.peer.set_up import stages
from cednode.peer.set_up.agreement import Agreement
from cednode.peer.streams.frames import (
    PROTOCOL_VERSION,
    Agreed,
    Closing,
    Echo,
    Frame,
    Hello,
    Join,
    Mean,
    Message,
    Offer,
    Ready,
    Saved,
    Sum,
    Summary,
)
from cednode.peer.streams.framing import ENVELOPE_BYTES
from cednode.peer.streams.handshake import (
    from_first_round,
    require_same_generation,
    require_same_job,
    require_same_restart,
)
from cednode.vectors import Vector

_ANOTHER_PAST = "the two ends remember different runs"
_IDLE = Idle()


class Peer:
    def __init__(
        self,
        job: Job,
        node: str,
        ledger: Ledger | None = None,
        saved: int | None = None,
        restarts: int = 0,
        on_event: Callable[[int, str], None] = lambda round, text: None,
        generation: int = 0,
    ) -> None:
        """`saved` is as for `Exchange`. This node will bring `restarts` and `generation` to set-up.

        `on_event` hears of each edge that is dropped or joins.
        """
        self._job, graph = job, job.graph
        self.node = node
        self.ledger = ledger or Ledger.for_job(job, node)
        self.ledger.drop_unapplied()
        self.restarts, self.generation = restarts, generation
        self.first_round = 0
        self._stages = stages.count_stages(job)
        check = partial(stages.check, stages=self._stages)
        self.agreement = Agreement(graph, node, self.ledger.agreed, check)
        self.exchange = Exchange(self.ledger, saved)
        self.membership: Membership | None = None
        if job.on_peer_loss == "evict":
            membership = self.membership = Membership(graph, node, self.exchange, job.rounds)
            self.exchange.on_conflict = lambda name, _: membership.drop(name, _ANOTHER_PAST)
            membership.on_event = lambda text: on_event(self.round, text)
        self._averaging: Averaging | None = None
        if job.finish == "average":
            self._averaging = Averaging(graph, node, self.ledger, may_declare=job.is_attached)
        self._settings = job.settings()
        self._ready: Ready | None = None
        self._ready_of_unable: list[Ready] = []
        self._learner: Learner | None = None
        self._payload_bytes = self._join_bytes = 0
        self._told_ready: set[str] = set()
        self._early_ready: dict[str, Ready] = {}
        self.is_finishing = False
        self.ends_with_neighbors = False  # if so, one that finishes first cuts this node short
        self.is_cut_short = False
        self._given_up: set[str] = set()
        self._script = self._run()
        self._action: Action | None = None
        self._follow_set_up()

    # Actions

    def next_action(self) -> Action:
        """The same action until it is `done`."""
        self._action = self._action or next(self._script)
        return self._action

    def done(self, action: Action, result: Any = None) -> Action:
        """Returns the next action. Raises PeerLost if that needs a neighbor that has finished."""
        assert action is self._action
        self._action = self._script.send(result)
        return self._action

    def stop(self) -> None:
        """Call when an action has failed. From then on, no frame changes the learner."""
        self._script.close()

    def _run(self) -> Script:
        yield from self.agreement.complete(self._stages)
        self.begin(learner := (yield Begin(self.ledger.agreed)))
        node, exchange, membership = self.node, self.exchange, self.membership
        while (has_step := (yield _IDLE)) or self.waits_for_others:
            source, rounds = None if has_step else no_move, self._job.rounds
            try:
                yield from play_step(node, learner, exchange, membership, rounds, source)
            except NeighborFinished as error:
                if not self.ends_with_neighbors or error.rounds != self.round:
                    raise
                self.is_cut_short = True
        self.is_finishing = True
        model = learner.result(self.is_at_end)
        if self._averaging:
            self._averaging.offer(learner.steps.common_result(model))
        yield from finish_run(node, model, exchange, membership, self._averaging, self._given_up)

    def begin(self, learner: Learner) -> None:
        """Ends set-up."""
        self._learner = learner
        self._follow_set_up()
        self.exchange.begin(learner)
        self._payload_bytes = learner.payload_bytes
        if self.membership and isinstance(learner, ElasticLearner):
            self.membership.begin(learner)
            self._join_bytes = learner.method.phi.nbytes
        self._ready, *self._ready_of_unable = map(Ready, stages.checksums(self.ledger.agreed))
        for neighbor in list(self._early_ready):
            self._accept_ready(neighbor, self._early_ready.pop(neighbor))

    def pool(self, beside: Beside) -> None:
        """Call before the rounds end. With `finish: average`, the mean then holds that too."""
        if self._averaging:
            self._averaging.beside = beside

    # Where the run stands

    @property
    def round(self) -> int:
        """The number of rounds that have been applied."""
        return self.ledger.round

    @property
    def due_round(self) -> int:
        return self.ledger.due_round

    @property
    def steps(self) -> int:
        """The number of gradient steps taken. A round's last one counts once the round is over."""
        assert self._learner
        cadence, ledger = self._learner.cadence, self.ledger
        return cadence.steps_before(ledger.round) + ledger.step - cadence.is_complete(ledger.step)

    @property
    def is_local_step_next(self) -> bool:
        """If so, any one thread may do the actions up to the next `MaySave` or `Release`."""
        learner, ledger = self._learner, self.ledger
        if not (learner and learner.local) or ledger.mean:
            return False
        lacks_preview = (
            learner.cadence.previews_after(ledger.step) and self.exchange.preview is None
        )
        return not (learner.cadence.is_complete(ledger.step) or lacks_preview)

    @property
    def has_taken_all_steps(self) -> bool:
        """Of the current round, whose rest is still to do."""
        return bool(self._learner and self._learner.cadence.is_complete(self.ledger.step))

    @property
    def waits_for_others(self) -> bool:
        """Whether the run would go on with empty steps, if the caller had no more."""
        learner, is_mid_round = self._learner, self.has_taken_all_steps
        return bool(learner and learner.waits_for_others(is_mid_round) and not self.is_at_end)

    @property
    def model(self) -> Vector:
        """The learner's own array: where the next gradient is wanted, or x after the last round."""
        assert self._learner
        return self._learner.method.x if self.is_at_end else self._learner.point

    @property
    def position(self) -> tuple[int, int, bool]:
        """Changes with every action that changes the learner."""
        return self.ledger.round, self.ledger.step, self.ledger.proposed

    @property
    def agreed(self) -> Sequence[bytes]:
        return self.ledger.agreed

    @property
    def has_sent(self) -> bool:
        """Whether the first half of `round` is done."""
        return self.ledger.proposed

    @property
    def saved_round(self) -> int:
        return self.exchange.saved

    @property
    def messages_sent(self) -> int:
        return self.ledger.messages

    @property
    def payload_bytes_sent(self) -> int:
        return self.ledger.messages * self._payload_bytes - self.ledger.spared

    @property
    def model_size(self) -> int | None:
        return self._learner.compressor.size if self._learner else None

    @property
    def covers(self) -> Sequence[str]:
        return (self._learner.covers if self._learner else None) or self._job.graph.nodes

    @property
    def is_at_end(self) -> bool:
        learner = self._learner
        return self.is_cut_short or bool(learner and learner.is_over(self.round, self._job.rounds))

    @property
    def is_done(self) -> bool:
        """Whether the last round is on the disk. Only the neighbors may still need this node."""
        is_saved = self._averaging.is_saved if self._averaging else self.saved_round == self.round
        return self._has_final_model and is_saved

    @property
    def _has_final_model(self) -> bool:
        return self.is_finishing and bool(self.ledger.mean or not self._averaging)

    @property
    def is_needed(self) -> bool:
        """False once it has finished, and every neighbor has saved the last round."""
        return not self._has_final_model or bool(self.ledger.unconfirmed(bool(self._averaging)))

    def is_late(self, node: str) -> bool:
        return node in self._job.graph.late

    def is_attached(self, neighbor: str) -> bool:
        return neighbor in self.ledger.accounts

    def awaited(self) -> list[str]:
        if not self._ready:
            return self.agreement.awaited()
        if self._averaging and self.is_finishing:
            return self._averaging.awaited()
        return (self.membership.awaited() if self.membership else []) or self.exchange.awaited()

    @property
    def is_in_rounds(self) -> bool:
        return self._ready is not None and self.exchange.recovered

    @property
    def is_set_up(self) -> bool:
        return len(self.ledger.agreed) == self._stages

    # Checkpoints

    def snapshot(self) -> tuple[Ledger, int]:
        """The protocol's part of a checkpoint, and the token that `mark_saved` takes."""
        return self.ledger.copy(), self.exchange.jumps

    def mark_saved(self, round: int, token: int) -> None:
        self.exchange.mark_saved(round, token)

    def count_earlier_messages(self, earlier: Ledger) -> None:
        """After a restart, the totals go on from those of the good checkpoint."""
        self.ledger.messages += earlier.messages
        self.ledger.spared += earlier.spared

    def greatest_lead(self) -> int:
        """How many more rounds this node may finish, once some edge has refused one.

        It is capped, so that a checkpoint which waits this long still comes within the window.
        """
        edges_away = min(self._job.longest_path, max(0, len(self._job.graph.nodes) - 2))
        return min((edges_away + 1) * self.ledger.rounds_a_hop - 1, self.exchange.window // 4)

    # Neighbors that are gone

    def give_up_on(self, neighbor: str, why: str) -> bool:
        """For one that stays unreachable. Returns False if the run cannot go on without it."""
        if self._has_final_model:
            self._given_up.add(neighbor)
        elif self.membership and self.is_set_up:
            self.membership.drop(neighbor, why)
        elif self.membership and self.is_late(self.node):
            return self.membership.has_company
        else:
            return self.is_late(neighbor)
        return True

    def notice_leaving(self, neighbor: str) -> bool:
        """For one that says it leaves. Returns False if this run knows no such thing."""
        if self.membership:
            self.membership.drop(neighbor, "it has left")
        return self.membership is not None

    def notice_finish(self, neighbor: str) -> None:
        if self.is_attached(neighbor) and neighbor not in self.exchange.finished_neighbors:
            raise Malformed("it says that the run is over, which it is not")

    # Streams

    def hello(self, neighbor: str) -> Hello:
        """Make it only when no frame of an earlier stream can still be passed to `receive`."""
        account = self.ledger.accounts.get(neighbor) or Account(bond=0)
        return Hello(
            PROTOCOL_VERSION,
            self.node,
            neighbor,
            self._settings,
            agreed=len(self.ledger.agreed),
            saved=max(self.exchange.saved, account.start),
            your_saved=account.saved,
            sent=self.ledger.own.end,
            received=account.tape.end,
            received_digest=account.tape.digest(account.tape.end),
            bond=account.bond,
            restarts=self.restarts,
            first_round=self.first_round,
            in_rounds=self.is_in_rounds,
            generation=self.generation,
        )

    def connect(self, own: Hello, theirs: Hello) -> None:
        """Starts a stream from its two hellos. If it raises, any earlier stream is untouched."""
        neighbor = own.to
        require_same_job(own, theirs)
        require_same_restart(own, theirs, self._stages, bool(self.membership), self.round)
        if theirs.generation > own.generation:  # so it has all that it needs of this one
            self._given_up.add(neighbor)
        require_same_generation(own, theirs, self._stages)
        self._follow_set_up(theirs.first_round)
        own, theirs = (from_first_round(hello, self.first_round) for hello in (own, theirs))
        if self.membership:
            self._connect_if_bonded(self.membership, own, theirs)
        else:
            self.exchange.connect(own, theirs)
        is_late = theirs.agreed == self._stages and not self.is_set_up
        self.agreement.connect(neighbor, theirs.agreed, self.is_set_up, is_late)
        if self._averaging:
            self._averaging.connect(neighbor)
        self._told_ready.discard(neighbor)
        self._given_up.discard(neighbor)
        self._early_ready.pop(neighbor, None)

    def disconnect(self, neighbor: str) -> None:
        self.exchange.disconnect(neighbor)
        if self.membership:
            self.membership.disconnect(neighbor)
        self._early_ready.pop(neighbor, None)

    def next_frame(self, neighbor: str) -> Frame | None:
        """What to send next on the stream to a neighbor. Ask again after every change."""
        if self.membership:
            self.membership.check(neighbor)
        if neighbor in self._told_ready:
            if self.membership and (offer := self.membership.next_frame(neighbor)):
                return offer
            if neighbor not in self.ledger.accounts:
                return None
            message = self.exchange.next_frame(neighbor)
            if message is None and self._averaging and self.exchange.is_ready(neighbor):
                return self._averaging.next_frame(neighbor)
            return message
        # Not before, since a set-up that fails must leave nothing behind at a late node.
        if self.is_set_up and (self.is_late(self.node) or self.is_late(neighbor)):
            self.agreement.tell(neighbor)
        if frame := self.agreement.next_frame(neighbor):
            return frame
        if self._ready:
            self._told_ready.add(neighbor)
        return self._ready

    def frame_limit(self, neighbor: str) -> int:
        if not self.exchange.is_ready(neighbor):
            return max(stages.MAX_SUMMARY_BYTES, self._join_bytes) + ENVELOPE_BYTES
        if self._averaging:
            return max(self._payload_bytes, self._averaging.frame_bytes) + ENVELOPE_BYTES
        return self._payload_bytes + ENVELOPE_BYTES

    def receive(self, neighbor: str, frame: Frame) -> None:
        """If the frame is Malformed, nothing has changed, and the stream should be closed."""
        if self.membership:
            self.membership.check(neighbor)
        if not self._ready:
            self._follow_set_up()
        if (ready := self.exchange.is_ready(neighbor)) and type(frame) is Message:
            self.exchange.receive_message(neighbor, frame)
            return
        match frame:
            case Echo() if ready:
                self.exchange.receive_echo(neighbor, frame)
            case Offer() | Join() if self.membership:
                self.membership.receive(neighbor, frame)
            case Saved() if neighbor in self.ledger.accounts:
                self.exchange.receive_saved(neighbor, frame)
            case Closing() | Sum() | Mean() if ready and self._averaging:
                self._averaging.receive(neighbor, frame)
            case Summary() | Agreed():
                self.agreement.receive(neighbor, frame)
            case Ready() if self._ready:
                self._accept_ready(neighbor, frame)
            case Ready():
                self._early_ready[neighbor] = frame
            case _:
                raise Malformed(f"a {type(frame).__name__} frame arrived out of turn")

    def _follow_set_up(self, neighbors_first_round: int = 0) -> None:
        """Moves to the run's first round, as soon as the survey or a neighbor has named it."""
        first_round = neighbors_first_round
        if len(self.ledger.agreed) > stages.STAGES.index(Survey):
            survey = stages.result(Survey, self.ledger.agreed)
            self.restarts, self.generation = survey.restarts, survey.generation
            first_round = survey.first_round
        if first_round and not self.first_round:
            self.first_round = first_round
            if not self.ledger.own.end:
                self.exchange.start_at(first_round)

    def _accept_ready(self, neighbor: str, ready: Ready) -> None:
        if ready != self._ready:
            if ready in self._ready_of_unable:
                raise Refusal(f"neighbor {neighbor} needs a newer cednode for this run's plan")
            raise Refusal(
                f"nodes {self.node} and {neighbor} were set up on different data: "
                "their state folders come from different runs"
            )
        if self.membership and self.membership.is_talking(neighbor):
            self.membership.mark_ready(neighbor)
        elif neighbor in self.ledger.accounts:
            self.exchange.mark_ready(neighbor)

    def _connect_if_bonded(self, membership: Membership, own: Hello, theirs: Hello) -> None:
        neighbor = own.to
        if own.bond != (self.ledger.accounts.get(neighbor) or Account(bond=0)).bond:
            raise Outdated("the edge was dropped during the handshake")
        if own.bond != theirs.bond:
            membership.drop(neighbor, "the other end has dropped it")
        elif own.bond:
            try:
                self.exchange.connect(own, theirs)
            except (Refusal, StaleNeighbor):
                membership.drop(neighbor, _ANOTHER_PAST)
                raise Outdated("the edge starts afresh") from None
        membership.connect(neighbor)
