"""The protocol as a state machine: frames go in, frames come out, and the caller owns the I/O."""

from collections.abc import Mapping
from functools import reduce
from zlib import crc32

from cednode.errors import Malformed, Refusal, quoted
from cednode.graph import Graph
from cednode.peer import setup
from cednode.peer.agreement import Agreement
from cednode.peer.exchange import Exchange
from cednode.peer.frames import (
    PROTOCOL_VERSION,
    Agreed,
    Echo,
    Frame,
    Hello,
    Message,
    Ready,
    Saved,
    Summary,
)
from cednode.peer.framing import ENVELOPE_BYTES
from cednode.peer.learner import Learner
from cednode.peer.ledger import Account, Ledger


class Peer:
    def __init__(
        self, graph: Graph, node: str, settings: Mapping[str, str], ledger: Ledger | None = None
    ) -> None:
        self.node = node
        self.ledger = ledger or Ledger({name: Account() for name in graph.neighbors[node]})
        self.agreement = Agreement(graph, node, self.ledger.agreed, setup.check)
        self.exchange = Exchange(self.ledger)
        self._settings = settings
        self._ready: Ready | None = None
        self._payload_bytes = 0
        self._told_ready: set[str] = set()
        self._early_ready: dict[str, Ready] = {}

    def begin(self, learner: Learner) -> None:
        """Ends set-up."""
        self.exchange.begin(learner)
        self._payload_bytes = learner.payload_bytes
        self._ready = Ready(reduce(lambda crc, body: crc32(body, crc), self.ledger.agreed, 0))
        for neighbor in list(self._early_ready):
            self._accept_ready(neighbor, self._early_ready.pop(neighbor))

    def awaited(self) -> list[str]:
        return self.exchange.awaited() if self._ready else self.agreement.awaited()

    def hello(self, neighbor: str) -> Hello:
        """Make it only when no frame of an earlier stream can still be passed to `receive`."""
        account = self.ledger.accounts[neighbor]
        return Hello(
            PROTOCOL_VERSION,
            self.node,
            neighbor,
            self._settings,
            agreed=len(self.ledger.agreed),
            saved=self.exchange.saved,
            your_saved=account.saved,
            sent=self.ledger.own.end,
            received=account.tape.end,
            received_digest=account.tape.digest(account.tape.end),
        )

    def connect(self, own: Hello, theirs: Hello) -> None:
        """Starts a stream from its two hellos. If it raises, any earlier stream is untouched."""
        neighbor = own.to
        if theirs.protocol != PROTOCOL_VERSION:
            raise Refusal(
                f"neighbor {neighbor} speaks protocol version {theirs.protocol}, "
                f"and node {self.node} version {PROTOCOL_VERSION}"
            )
        if (theirs.node, theirs.to) != (neighbor, self.node):
            raise Refusal(f"node {quoted(theirs.node)} answers at the address of {neighbor}")
        if differences := describe_differences(
            theirs.settings, f"at {neighbor}", self._settings, f"at {self.node}"
        ):
            raise Refusal(f"neighbor {neighbor} runs another job: {differences}")
        self.exchange.connect(own, theirs)
        self.agreement.connect(neighbor, theirs.agreed)
        self._told_ready.discard(neighbor)
        self._early_ready.pop(neighbor, None)

    def disconnect(self, neighbor: str) -> None:
        self.exchange.disconnect(neighbor)
        self._early_ready.pop(neighbor, None)

    def next_frame(self, neighbor: str) -> Frame | None:
        """What to send next on the stream to a neighbor. Ask again after every change."""
        if neighbor in self._told_ready:
            return self.exchange.next_frame(neighbor)
        if frame := self.agreement.next_frame(neighbor):
            return frame
        if self._ready:
            self._told_ready.add(neighbor)
        return self._ready

    def frame_limit(self, neighbor: str) -> int:
        ready = self.exchange.is_ready(neighbor)
        return (self._payload_bytes if ready else setup.MAX_SUMMARY_BYTES) + ENVELOPE_BYTES

    def receive(self, neighbor: str, frame: Frame) -> None:
        """If the frame is Malformed, nothing has changed, and the stream should be closed."""
        ready = self.exchange.is_ready(neighbor)
        match frame:
            case Message() if ready:
                self.exchange.receive_message(neighbor, frame)
            case Echo() if ready:
                self.exchange.receive_echo(neighbor, frame)
            case Saved():
                self.exchange.receive_saved(neighbor, frame)
            case Summary() | Agreed():
                self.agreement.receive(neighbor, frame)
            case Ready() if self._ready:
                self._accept_ready(neighbor, frame)
            case Ready():
                self._early_ready[neighbor] = frame
            case _:
                raise Malformed(f"a {type(frame).__name__} frame arrived out of turn")

    def _accept_ready(self, neighbor: str, ready: Ready) -> None:
        if ready != self._ready:
            raise Refusal(
                f"nodes {self.node} and {neighbor} were set up on different data: "
                "their state folders come from different runs"
            )
        self.exchange.mark_ready(neighbor)


def describe_differences(
    these: Mapping[str, str], here: str, those: Mapping[str, str], there: str
) -> str:
    """Names the settings that differ; empty if none does."""

    def shown(text: str | None) -> str:
        return "not set" if text is None else quoted(text)[1:-1]

    keys = sorted(key for key in {*these, *those} if these.get(key) != those.get(key))
    return "; ".join(
        f"{shown(key)} is {shown(these.get(key))} {here} and {shown(those.get(key))} {there}"
        for key in keys[:6]
    )
