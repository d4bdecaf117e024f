"""What the two hellos of a stream must have in common."""

from collections.abc import Mapping

from msgspec.structs import replace

from cednode.errors import Diverged, Fault, FaultKind, Refusal, quoted
from cednode.peer.in_rounds.exchange import StaleNeighbor
from cednode.peer.streams.frames import PROTOCOL_VERSION, Hello


class OtherGeneration(Exception):
    """One end has set up the next generation of the run, and the other is still ending the last."""


def require_same_job(own: Hello, theirs: Hello) -> None:
    node, neighbor = own.node, own.to
    if theirs.protocol != PROTOCOL_VERSION:
        raise Refusal(
            f"neighbor {neighbor} speaks protocol version {theirs.protocol}, "
            f"and node {node} version {PROTOCOL_VERSION}"
        )
    if (theirs.node, theirs.to) != (neighbor, node):
        raise Refusal(f"node {quoted(theirs.node)} answers at the address of {neighbor}")
    if differences := describe_differences(
        theirs.settings, f"at {neighbor}", own.settings, f"at {node}"
    ):
        raise Refusal(f"neighbor {neighbor} runs another job: {differences}")


def require_same_restart(own: Hello, theirs: Hello, stages: int, evicts: bool, round: int) -> None:
    older, newer = sorted([own, theirs], key=lambda hello: hello.restarts)
    if older.restarts == newer.restarts or older.agreed < stages:
        return
    # Under `evict`, a node that has diverged by itself just joins those that are at work.
    if evicts and older.in_rounds and newer.agreed < stages:
        return
    if older is theirs:
        raise StaleNeighbor("it has not heard that the run diverged")
    raise Diverged(
        f"neighbor {theirs.node} has gone back to the last good model; "
        "run the same command again to do the same",
        fault=Fault(FaultKind.BLOW_UP, round),
    )


def require_same_generation(own: Hello, theirs: Hello, stages: int) -> None:
    if own.generation < theirs.generation and own.agreed < stages:
        raise Refusal(
            f"the script of neighbor {theirs.node} has begun to train more parameters than at "
            f"`attach`, so it is too late for {own.node} to join with no state of the run"
        )
    if own.generation != theirs.generation:
        ahead, behind = (own, theirs) if own.generation > theirs.generation else (theirs, own)
        raise OtherGeneration(f"{ahead.node} trains more parameters than {behind.node} does so far")


def from_first_round(hello: Hello, first: int) -> Hello:
    """A hello that was made before its sender knew that round, as it would be made now."""
    if hello.first_round or not first:
        return hello
    return replace(hello, saved=first, sent=first, received=first)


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
