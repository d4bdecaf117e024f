"""Builds the peer for a job's pace."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from cednode.job import Job
from cednode.peer.base import PeerBase
from cednode.peer.in_rounds.ledger import Ledger
from cednode.peer.own_pace.peer import OwnPeer
from cednode.peer.peer import Peer

AnyPeer = PeerBase[Any]


def make_peer(
    job: Job,
    node: str,
    now: Callable[[], float],
    lock: AbstractContextManager[object],
    ledger: Ledger | None,
    saved: int | None,
    **more: Any,
) -> AnyPeer:
    """`now` tells the seconds on any steady clock. What follows the `lock` is as for `Peer`."""
    if job.pace == "own":
        return OwnPeer(job, node, now, ledger, guard=lock, **more)
    return Peer(job, node, ledger, saved, **more)
