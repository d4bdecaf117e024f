"""The TCP sockets of this process. gRPC hands out none of its own, so they are found by address."""

import os
import socket
import stat
import struct
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from ipaddress import IPv6Address, ip_address
from typing import NamedTuple

from cednode.job import Address

# The fields of Linux's `struct tcp_info` that `Traffic` needs. An old kernel lacks the last ones.
_TCP_INFO = struct.Struct("24x I 92x Q Q I 4x I 4x I 36x I 4x Q")
_HEADERS = {socket.AF_INET: 66, socket.AF_INET6: 86}  # Ethernet, IP, and TCP with timestamps
_DISCARD_UNSENT = struct.pack("ii", 1, 0)  # a `struct linger`


class Traffic(NamedTuple):
    received: int = 0  # bytes, in order
    moved: int = 0  # grows with any data that arrives at either end, even behind a lost packet
    is_sending: bool = False
    sent: int = 0  # bytes on the link, with headers, ACKs and all that was sent again


class Found(NamedTuple):
    descriptor: int
    inode: int
    local: Address
    remote: Address | None

    def traffic(self) -> Traffic | None:
        """None once the socket is closed."""
        with suppress(OSError), self._borrowed() as borrowed:
            return _traffic(borrowed)
        return None

    def abort(self) -> None:
        """Fails a write that is stuck. gRPC would wait for it before it closes the socket."""
        with suppress(OSError), self._borrowed() as borrowed:
            borrowed.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _DISCARD_UNSENT)
            borrowed.shutdown(socket.SHUT_RDWR)

    def _borrowed(self) -> AbstractContextManager[socket.socket]:
        if os.fstat(self.descriptor).st_ino != self.inode:
            raise OSError("the descriptor belongs to another file by now")
        return _borrowed(self.descriptor)


def tcp_sockets() -> Iterator[Found]:
    for descriptor in _descriptors():
        with suppress(OSError):  # another thread may close it at any moment
            if stat.S_ISSOCK((status := os.fstat(descriptor)).st_mode):
                with _borrowed(descriptor) as borrowed:
                    ends = _ends(borrowed)
                if ends:
                    yield Found(descriptor, status.st_ino, *ends)


@cache
def counts_traffic() -> bool:
    """Linux does. Other systems, and emulators such as gVisor and qemu-user, may not."""
    with (
        suppress(OSError, AttributeError),
        socket.create_server(("127.0.0.1", 0)) as listener,
        socket.create_connection(listener.getsockname(), timeout=1) as near,
        listener.accept()[0] as far,
    ):
        far.send(b"?")
        near.recv(1)
        return _traffic(near).received == 1 and near.fileno() in _descriptors()
    return False


def plain(host: str, port: int) -> Address:
    """One spelling of a numeric address: with no zone, and IPv4 as such."""
    ip = ip_address(host.partition("%")[0])
    return Address(str((isinstance(ip, IPv6Address) and ip.ipv4_mapped) or ip), port)


def _descriptors() -> list[int]:
    try:
        return list(map(int, os.listdir("/dev/fd")))  # noqa: PTH208 - the names are all it needs
    except OSError:
        return []


@contextmanager
def _borrowed(descriptor: int) -> Iterator[socket.socket]:
    # With this flag, Python leaves the socket's mode alone, whatever its default timeout.
    kind = socket.SOCK_STREAM | getattr(socket, "SOCK_NONBLOCK", 0)
    borrowed = socket.socket(type=kind, fileno=descriptor)
    try:
        yield borrowed
    finally:
        borrowed.detach()


def _ends(tcp: socket.socket) -> tuple[Address, Address | None] | None:
    is_ip = tcp.family in (socket.AF_INET, socket.AF_INET6)
    if not is_ip or tcp.getsockopt(socket.SOL_SOCKET, socket.SO_TYPE) != socket.SOCK_STREAM:
        return None
    local = plain(*tcp.getsockname()[:2])
    try:
        return local, plain(*tcp.getpeername()[:2])
    except OSError:
        return local, None


def _traffic(tcp: socket.socket) -> Traffic:
    info = tcp.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
    unacked, acked, received, packets_out, unsent, packets_in, delivered, sent = _TCP_INFO.unpack(
        info.ljust(_TCP_INFO.size, b"\0")
    )
    on_link = max(sent, acked) + packets_out * _HEADERS[tcp.family]
    return Traffic(received, acked + packets_in + delivered, bool(unacked or unsent), on_link)
