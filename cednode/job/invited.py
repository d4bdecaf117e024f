"""The `invitation` section, which makes a job file all that one invited node needs."""

from base64 import b64decode
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import msgspec

from cednode.errors import BadInput
from cednode.job.document import Value
from cednode.job.statements import Invitation, Statement
from cednode.job.topology import HOST_READERS, Topology, read_host
from cednode.problems.spec import CustomSpec, ProblemSpec

# The signed invitation has the address.
HOST_KEYS = tuple(key for key in HOST_READERS if key != "address")


class Credentials(NamedTuple):
    """In PEM. The file has each in base64 once more, which puts it on one line."""

    authority: bytes
    certificate: bytes
    key: bytes


@dataclass(frozen=True)
class Invited:
    node: str
    # Its own invitation comes last, after those of any neighbors that were invited too.
    statements: tuple[Statement, ...]
    credentials: Credentials = field(repr=False)
    problem: ProblemSpec | CustomSpec  # as the other nodes have it


def read_invitation(
    value: Value, founders: Topology, problem: ProblemSpec | CustomSpec
) -> tuple[Invited, Topology]:
    """Also the topology as that node knows it."""
    required = ("statements", *Credentials._fields)
    fields = value.fields((*HOST_KEYS, *required), required)
    topology, statements, invitation = founders, [], None
    for item in fields["statements"].items():
        with _as_damage(item):
            statements.append(msgspec.convert(item.plain(), Statement))
            if not isinstance(content := statements[-1].content, Invitation):
                raise ValueError("it is no invitation")
            topology, invitation = topology.with_invited(content), content
    if not invitation:
        fields["statements"].fail("the list is empty")
    node, host = invitation.node, read_host(fields, invitation.address)
    credentials = Credentials(*(_read_bytes(fields[key]) for key in Credentials._fields))
    invited = Invited(node, tuple(statements), credentials, problem)
    return invited, replace(topology, hosts={**topology.hosts, node: host})


def _read_bytes(value: Value) -> bytes:
    with _as_damage(value):
        return b64decode("".join(value.text().split()), validate=True)


@contextmanager
def _as_damage(value: Value) -> Iterator[None]:
    try:
        yield
    except (ValueError, BadInput) as error:
        value.fail(f"this is damaged ({error}); copy the file again, or ask for a new one")
