"""Every expected way to fail, each with the exit status that a command gives it."""

from collections.abc import Iterable
from difflib import get_close_matches


class CednodeError(Exception):
    """A failure whose message is written for the user."""

    exit_code = 1


class BadInput(CednodeError):
    """A file, a setting or this machine does not allow the job to run."""

    exit_code = 2


class Refusal(BadInput):
    """Two nodes cannot work together, so the neighbors should hear the reason too."""


class Diverged(CednodeError):
    """The iterates are blowing up."""

    exit_code = 3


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


def quoted(text: str) -> str:
    """Someone else's text, made short and safe to print."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
