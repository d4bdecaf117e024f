"""The sockets on which a node answers HTTP."""

import errno
import socket
from contextlib import ExitStack

from cednode.daemon.links.resolver import look_up
from cednode.errors import BadInput
from cednode.job import Address


def listen(address: Address, failure: str) -> list[socket.socket]:
    """`failure` begins the message of an error."""
    try:
        return _bind(address)
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]  # the rest repeats the address
        raise BadInput(f"{failure} on {address}: {cause}") from None


def _bind(address: Address) -> list[socket.socket]:
    """Like the node's own port: a wildcard is both IPv4 and IPv6, and a name all its addresses."""
    if address.host in ("0.0.0.0", "::"):
        both = socket.has_dualstack_ipv6()
        family = socket.AF_INET6 if both else socket.AF_INET
        return [socket.create_server(("", address.port), family=family, dualstack_ipv6=both)]
    listeners, failures = [], []
    with ExitStack() as opened:
        for place in look_up(address):
            family, *_, local = socket.getaddrinfo(*place, type=socket.SOCK_STREAM)[0]
            try:
                listeners.append(opened.enter_context(socket.create_server(local, family=family)))
            except OSError as error:
                if error.errno == errno.EADDRINUSE:
                    raise
                failures.append(error)  # such as ::1 for localhost, where IPv6 is off
        if not listeners:
            raise failures[0]
        opened.pop_all()
    return listeners
