"""Every expected way to fail, each with the exit status that a command gives it."""

from collections.abc import Iterable
from difflib import get_close_matches
from enum import StrEnum
from typing import NamedTuple


class FaultKind(StrEnum):
    GRADIENT = "gradient"  # one is not finite, in a run that was going well
    BLOW_UP = "blow-up"
    RATES = "rates"  # the nodes' learning rates differ
    REPLAY = "replay"  # a round is done again with another learning rate


class Fault(NamedTuple):
    """What went wrong in the training itself. It decides which state all nodes go on from."""

    kind: FaultKind
    round: int


class CednodeError(Exception):
    """A failure whose message is written for the user."""

    exit_code = 1
    fault: Fault | None = None

    def __init__(self, *args: object, fault: Fault | None = None) -> None:
        super().__init__(*args)
        self.fault = fault


class BadInput(CednodeError):
    """A file, a setting or this machine does not allow the job to run."""

    exit_code = 2


class Refusal(BadInput):
    """Two nodes cannot work together, so the neighbors should hear the reason too."""


class Revoked(BadInput):
    def __init__(self, node: str) -> None:
        super().__init__(f"the job's authority has revoked node {node}; its files are untouched")


class RunOver(BadInput):
    """A loop asks for a step after the last one. The model is saved all the same."""


class Diverged(CednodeError):
    """The iterates are blowing up."""

    exit_code = 3


class BadGradient(Diverged):
    """A gradient is not finite."""


class PeerLost(CednodeError):
    """A node stayed unreachable for longer than `peer_timeout`."""

    exit_code = 4


class Interrupted(CednodeError):
    """A signal stopped the run, which can be resumed."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.exit_code = 128 + signal_number


class Leaving(Interrupted):
    """The same under `on_peer_loss: evict`, where the neighbors are told to go on."""


class Malformed(Exception):
    """A neighbor sent bytes that break the protocol. That ends its stream, not this node."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or the choices."""
    names = list(known)
    if nearest := get_close_matches(word.lower()[:100], names, n=1):
        return f"did you mean '{nearest[0]}'?"
    return f"choose from {listing(names, most=16)}"


def listing(items: Iterable[object], most: int = 8) -> str:
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def quoted(text: str, most: int = 60) -> str:
    """Someone else's text, made short and safe to print."""
    return repr(text if len(text) <= most else text[: most - 3] + "...")
