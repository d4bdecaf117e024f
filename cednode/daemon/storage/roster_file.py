"""roster.json: the invitations and revocations that a node has taken.

It is no part of the checkpoint, since it must hold at once, and outlast a return to an older one.
"""

from pathlib import Path

import msgspec

from cednode.daemon.links.tls import Identity
from cednode.errors import BadInput, Revoked
from cednode.job import Job
from cednode.job.statements import Statement
from cednode.peer.roster import Roster
from cednode.results.files import ROSTER, reading, write_json

FORMAT_VERSION = 1

_REMEDY = "remove it, and the node learns it again from its neighbors"


class _Stored(msgspec.Struct):
    version: int
    statements: list[Statement]


def open_roster(job: Job, node: str, identity: Identity | None, folder: Path) -> Roster:
    """One that keeps its file current."""
    path, statements = folder / ROSTER, []
    if path.exists():
        with reading(path, _REMEDY):
            stored = msgspec.json.decode(path.read_bytes(), type=_Stored)
        if stored.version > FORMAT_VERSION:
            raise BadInput(f"{path} has version {stored.version}, which needs a newer cednode")
        statements = stored.statements
    try:
        roster = Roster(job, node, identity.has_authority_signed if identity else None, statements)
    except BadInput as error:
        raise BadInput(f"{path} does not fit {job.path}: {error}") from None
    if roster.is_shut_out:
        raise Revoked(node)
    roster.on_change.append(lambda: write_json(path, _Stored(FORMAT_VERSION, roster.statements)))
    return roster
