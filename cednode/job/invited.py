"""The `invitation` section, which makes a job file all that one invited node needs."""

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
    """In PEM."""

    authority: str
    certificate: str
    key: str


@dataclass(frozen=True)
class Invited:
    node: str
    # Its own invitation comes last, after those of any neighbors that were invited too.
    statements: tuple[Statement, ...]
    credentials: Credentials = field(repr=False)
    # As the run was set up
    founders: Topology
    problem: ProblemSpec | CustomSpec


def read_invitation(
    value: Value, founders: Topology, problem: ProblemSpec | CustomSpec
) -> tuple[Invited, Topology]:
    """Also the topology as that node knows it."""
    required = ("statements", *Credentials._fields)
    fields = value.fields((*HOST_KEYS, *required), required)
    topology, statements = founders, []
    for item in fields["statements"].items():
        try:
            statements.append(msgspec.convert(item.plain(), Statement))
            invitation = statements[-1].content
            if not isinstance(invitation, Invitation):
                raise ValueError("it is no invitation")
            topology = topology.with_invited(invitation)
        except (ValueError, BadInput) as error:
            item.fail(f"this is damaged ({error}); copy the file again, or ask for a new one")
    if not statements:
        fields["statements"].fail("the list is empty")
    assert isinstance(invitation, Invitation)
    node = invitation.node
    host = read_host(fields, invitation.address)
    credentials = Credentials(*(fields[key].text() + "\n" for key in Credentials._fields))
    invited = Invited(node, tuple(statements), credentials, founders, problem)
    return invited, replace(topology, hosts={**topology.hosts, node: host})
