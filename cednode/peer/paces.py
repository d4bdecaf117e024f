"""Builds the peer for a job's pace."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from cednode.job import Job
from cednode.peer.base import PeerBase
from cednode.peer.in_rounds.ledger import Ledger
from cednode.peer.own_pace.peer import OwnPeer
from cednode.peer.peer import Peer
from cednode.peer.roster import Roster

AnyPeer = PeerBase[Any]


def make_peer(
    job: Job,
    node: str,
    now: Callable[[], float],
    lock: AbstractContextManager[object],
    ledger: Ledger | None,
    saved: int | None,
    roster: Roster,
    **more: Any,
) -> AnyPeer:
    """`now` tells the seconds on any steady clock. Only at own pace can a `roster` change."""
    if job.pace == "own":
        return OwnPeer(job, node, now, ledger, guard=lock, roster=roster, **more)
    return Peer(job, node, ledger, saved, **more)
