"""The round barrier, with each message applied exactly once whoever crashes.

The rules:

1. A node leaves round k when it holds every neighbor's message for round k − lag.
2. A sender keeps a message until every neighbor's checkpoint covers it. A new stream resumes at
   the first message that the receiver lacks.
3. A receiver keeps a message until the sender's checkpoint covers it, and echoes it to a sender
   that has lost it. So the neighbors are a node's write-ahead log, and no round waits for a disk.
4. After a start, a node makes no new message until it has heard from all neighbors and holds all
   that any of them has from it. No round ever has two versions.
5. No node goes `window` rounds past its own or a neighbor's checkpoint, which bounds what is kept.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from cednode.errors import Malformed, Refusal
from cednode.peer.in_rounds.ledger import Account, Ledger
from cednode.peer.in_rounds.message_log import MessageLog
from cednode.peer.learning.learner import Decoded, Learner
from cednode.peer.streams.frames import Echo, Hello, Message, Saved

MAX_WINDOW = 4096
_MIN_WINDOW = 8
_LOG_BYTES = 16 << 20
_LOG_BYTES_AN_ENTRY = 4
# A larger model's message is decoded again when it is due, rather than kept so for a whole lag.
_MOST_KEPT_DECODED = 1 << 17
_OWN = ""  # no neighbor has this name


class StaleNeighbor(Exception):
    """A neighbor has lost rounds that it had saved. It will see that too, and stop."""


@dataclass
class _Stream:
    next_message: int
    next_echo: int
    echo_end: int
    told: Saved
    ready: bool = False


class Exchange:
    def __init__(self, ledger: Ledger, saved: int | None = None) -> None:
        """`saved` is the round that the neighbors may count on, if that is before the ledger's."""
        self.ledger = ledger
        self.saved = ledger.round if saved is None else saved
        self.finished_neighbors: set[str] = set()
        self._last_saved = Saved(self.saved)
        self.window = MAX_WINDOW
        self.jumps = 0
        # What to do about a neighbor whose echo shows another past than this node's
        self.on_conflict: Callable[[str, Refusal], None] = _refuse
        self._streams: dict[str, _Stream] = {}
        # Rule 4: who has not been ready yet, and how many of our messages each claims to hold.
        self._unheard = set(ledger.accounts)
        self._claims: dict[str, tuple[int, int]] = {}
        self.preview: list[Decoded] | None = None  # the messages that are due, if fetched early
        self._missing = self.lacking()  # kept up to date once the round is proposed
        self._decoded: dict[tuple[str, int], Decoded] = {}
        self._decode: Callable[[bytes], Decoded] = _too_early
        self._decoded_ahead = 1

    def begin(self, learner: Learner, grows_with_model: bool = False) -> None:
        """With a window that `grows_with_model`, a large model's messages force fewer saves."""
        self._decode = learner.decode
        self.ledger.lag = lag = learner.cadence.lag
        least = _MIN_WINDOW * (lag + 1)
        room = max(_LOG_BYTES, grows_with_model * _LOG_BYTES_AN_ENTRY * learner.compressor.size)
        self.window = min(MAX_WINDOW, max(least, room // learner.payload_bytes))
        self._decoded_ahead = 1 + lag * (learner.compressor.size <= _MOST_KEPT_DECODED)

    def start_at(self, round: int) -> None:
        """For a run that goes on from an earlier one's model. No message may have been made yet."""
        ledger = self.ledger
        ledger.round, ledger.own = round, MessageLog(round)
        for account in ledger.accounts.values():
            account.tape, account.saved, account.start = MessageLog(round), round, round
        self.saved, self._last_saved = round, Saved(round)
        for name, stream in self._streams.items():
            self._streams[name] = _Stream(round, round, round, self._last_saved, stream.ready)

    # Streams

    def connect(self, own: Hello, hello: Hello) -> None:
        """Replaces any earlier stream. The caller must pass on no more frames of that one."""
        ledger, account = self.ledger, self.ledger.accounts[hello.node]
        if hello.saved > min(hello.sent, hello.received + ledger.lag):
            raise Malformed("a hello's rounds contradict each other")
        if hello.your_saved > max(self.saved, account.start):
            found = f"goes back to round {self.saved:,}" if self.saved else "is missing"
            raise Refusal(
                f"the state of node {hello.to} is gone: neighbor {hello.node} saw it save round "
                f"{hello.your_saved:,}, but its checkpoint {found}; restore its folder, "
                "or start all nodes again in a new one"
            )
        if hello.saved < account.saved:
            raise StaleNeighbor(
                f"it had saved round {account.saved:,}, but is back at round {hello.saved:,}"
            )
        if hello.received <= ledger.own.end or self.recovered:
            self._verify(hello.node, hello.received, hello.received_digest)
            self._claims.pop(hello.node, None)
        else:
            self._claims[hello.node] = (hello.received, hello.received_digest)
        self._streams[hello.node] = _Stream(
            hello.received, hello.sent, own.received, Saved(own.saved)
        )
        self.finished_neighbors.discard(hello.node)
        account.saved = hello.saved
        self._forget()

    def disconnect(self, neighbor: str) -> None:
        self._streams.pop(neighbor, None)

    def mark_ready(self, neighbor: str) -> None:
        self._streams[neighbor].ready = True
        self._unheard.discard(neighbor)

    def is_ready(self, neighbor: str) -> bool:
        return neighbor in self._streams and self._streams[neighbor].ready

    def next_frame(self, neighbor: str) -> Saved | Echo | Message | None:
        stream = self._streams[neighbor]
        if stream.told is not self._last_saved and stream.told != self._last_saved:
            stream.told = self._last_saved
            return stream.told
        if not stream.ready:
            return None
        if stream.next_echo < stream.echo_end:
            tape = self.ledger.accounts[neighbor].tape
            round = max(stream.next_echo, tape.first)
            stream.next_echo = round + 1
            if round < stream.echo_end:
                return Echo(round, tape[round])
        # Messages that were made while this edge was dropped may be past the neighbor's window.
        round, ledger = stream.next_message, self.ledger
        if round < ledger.own.end and round < ledger.accounts[neighbor].saved + self.window:
            stream.next_message += 1
            return Message(round, ledger.own[round])
        return None

    def receive_message(self, neighbor: str, message: Message) -> None:
        tape = self.ledger.accounts[neighbor].tape
        if self._is_new(neighbor, tape, message):
            decoded = self._decode(message.payload)
            tape.payloads.append(message.payload)
            if (ahead := message.round - self.ledger.due_round) <= self._decoded_ahead:
                self._decoded[neighbor, message.round] = decoded
            if not ahead and neighbor in self._missing:
                self._missing.remove(neighbor)

    def receive_echo(self, neighbor: str, echo: Echo) -> None:
        own = self.ledger.own
        if not self._is_new(neighbor, own, echo):
            return
        if neighbor not in self._claims:
            raise Malformed(f"an echo of round {echo.round:,}, which this node never sent")
        self._decode(echo.payload)
        own.payloads.append(echo.payload)
        for claimant, (received, digest) in list(self._claims.items()):
            if received == own.end:
                try:
                    self._verify(claimant, received, digest)
                    del self._claims[claimant]
                except Refusal as conflict:
                    self.on_conflict(claimant, conflict)

    def receive_saved(self, neighbor: str, saved: Saved) -> None:
        if saved.round > self._streams[neighbor].next_message + self.ledger.lag:
            raise Malformed(f"it claims to have saved round {saved.round:,}, which it cannot have")
        account = self.ledger.accounts[neighbor]
        account.saved = max(account.saved, saved.round)
        if saved.final:
            self.finished_neighbors.add(neighbor)
        self._forget()

    # Rounds

    @property
    def recovered(self) -> bool:
        """Rule 4. Once true, it stays so."""
        return not self._unheard and not self._claims

    def awaited(self) -> list[str]:
        """The neighbors without whom the next half of a round cannot start."""
        ledger, round = self.ledger, self.ledger.round
        if ledger.proposed:
            return self._missing.copy()
        if round < ledger.own.end:
            return []
        if self._unheard or self._claims:
            return sorted(self._unheard | self._claims.keys())
        return [name for name, a in ledger.accounts.items() if a.saved + self.window <= round]

    def may_propose(self) -> bool:
        return not self.awaited() and not self.is_out_of_window

    @property
    def is_out_of_window(self) -> bool:
        """Whether this node's own checkpoint holds it back."""
        return self.ledger.round >= self.saved + self.window

    def may_absorb(self) -> bool:
        return not self.awaited()

    def finished_before(self, rounds: int) -> list[str]:
        """The neighbors whose runs have ended with fewer rounds."""
        accounts = self.ledger.accounts
        return [name for name in self.finished_neighbors if accounts[name].saved < rounds]

    def first_sent(self) -> bytes | None:
        own, round = self.ledger.own, self.ledger.round
        return own[round] if round < own.end else None

    def send(self, payload: bytes) -> None:
        ledger, round = self.ledger, self.ledger.round
        if round == ledger.own.end:
            ledger.own.payloads.append(payload)
        ledger.proposed = True
        self._missing = self.lacking()

    def lacking(self) -> list[str]:
        """The neighbors whose messages are due in this round, and have not come."""
        due = self.ledger.due_round
        return [name for name, account in self.ledger.accounts.items() if account.tape.end <= due]

    def messages(self) -> tuple[list[Decoded | None], Decoded]:
        """Those that are due, as `Learner.absorb` takes them, and the one that was just sent."""
        ledger, due = self.ledger, self.ledger.due_round
        own: Decoded | None = (sent := self._decode(ledger.own[ledger.round]))
        if ledger.lag:
            if self._decoded_ahead > 1:
                self._decoded[_OWN, ledger.round] = sent
            own = self._take(_OWN, ledger.own, due) if due >= ledger.own.first else None
        messages = [own]
        for name, account in ledger.accounts.items():
            messages.append(self._take(name, account.tape, due) if due >= account.start else None)
        return messages, sent

    def fetch_preview(self) -> None:
        """Call when nobody is `lacking`. The messages stay for `messages`."""
        ledger, due = self.ledger, self.ledger.due_round
        logs = {_OWN: ledger.own} | {name: each.tape for name, each in ledger.accounts.items()}
        self.preview = []
        if due >= ledger.own.first:
            for sender, log in logs.items():
                self.preview.append(message := self._take(sender, log, due))
                self._decoded[sender, due] = message

    def _take(self, sender: str, log: MessageLog, round: int) -> Decoded:
        return self._decoded.pop((sender, round), None) or self._decode(log[round])

    def advance(self, receivers: int, spared: int = 0) -> None:
        """Ends the round, whose message went to this many neighbors, `spared` bytes short."""
        ledger = self.ledger
        ledger.messages += receivers
        ledger.spared += receivers * spared
        ledger.round += 1
        ledger.proposed, ledger.step, self.preview = False, 0, None

    # Edges that come and go

    def close_account(self, neighbor: str) -> None:
        del self.ledger.accounts[neighbor]
        self.disconnect(neighbor)
        self._unheard.discard(neighbor)
        self.finished_neighbors.discard(neighbor)
        self._claims.pop(neighbor, None)
        self._missing = self.lacking()
        self._decoded = {key: m for key, m in self._decoded.items() if key[0] != neighbor}

    def open_account(self, neighbor: str, bond: int, digest: int, order: Sequence[str]) -> None:
        """From this round on, over a stream that is ready."""
        round = self.ledger.round
        accounts = self.ledger.accounts | {
            neighbor: Account(MessageLog(round, digest), round, bond, round)
        }
        self.ledger.accounts = {name: accounts[name] for name in order if name in accounts}
        self._streams[neighbor] = _Stream(round, round, round, self._last_saved, ready=True)

    def jump_to(self, round: int) -> None:
        """Only without edges, so nobody needs anything of the rounds so far."""
        assert not self.ledger.accounts
        self.ledger.round, self.ledger.own = round, MessageLog(round)
        self.saved, self._last_saved = round, Saved(round)
        self._decoded.clear()
        self.jumps += 1

    # Checkpoints

    @property
    def needs_checkpoint(self) -> bool:
        """True from half the window on, so that the disk has the other half to finish in."""
        return self.ledger.round - self.saved >= self.window // 2

    def mark_saved(self, round: int, jumps: int) -> None:
        """Call only once a checkpoint would survive a power cut.

        Pass `round` and `jumps` as they were when it was taken. A checkpoint from before a jump
        says nothing of the rounds since.
        """
        if jumps != self.jumps:
            return
        self.saved = max(self.saved, round)
        self._last_saved = Saved(self.saved, self._last_saved.final)
        self._forget()

    def mark_final(self) -> None:
        """Call when the last round is saved."""
        self._last_saved = Saved(self.saved, final=True)

    def _forget(self) -> None:
        ledger = self.ledger
        saved = min([ledger.round, *(account.saved for account in ledger.accounts.values())])
        ledger.own.forget(saved - ledger.lag)
        for account in ledger.accounts.values():
            account.tape.forget(min(ledger.due_round, account.saved))

    def _is_new(self, neighbor: str, tape: MessageLog, frame: Message | Echo) -> bool:
        if frame.round > (due := tape.end):
            raise Malformed(f"round {frame.round:,} arrived where round {due:,} was due")
        oldest = frame.round - self.window
        if oldest >= self.saved and oldest >= self.ledger.accounts[neighbor].start:
            raise Malformed(f"round {frame.round:,} is over {self.window:,} rounds ahead")
        if tape.first <= frame.round < due and tape[frame.round] != frame.payload:
            raise Malformed(f"round {frame.round:,} arrived again with other contents")
        return frame.round == due

    def _verify(self, neighbor: str, received: int, digest: int) -> None:
        own = self.ledger.own
        if received > own.end or own.digest(received) != digest:
            raise Refusal(
                f"neighbor {neighbor} holds messages that this node never sent: "
                "their state folders come from different runs"
            )


def _refuse(neighbor: str, conflict: Refusal) -> None:
    raise conflict


def _too_early(payload: bytes) -> Decoded:
    raise Malformed("a message arrived before the end of set-up")
