"""Host names, through the system's resolver. gRPC's own knows no mDNS, nor any other NSS module."""

import asyncio
import socket
import threading
from collections.abc import Sequence
from concurrent.futures import Future
from ipaddress import ip_address
from urllib.parse import quote, unquote

from cednode.job import Address


def look_up(address: Address) -> list[Address]:
    """The numeric addresses of a name, in the system's order of preference."""
    found = []
    for *_, place in socket.getaddrinfo(*address, type=socket.SOCK_STREAM):
        zone = f"%{place[3]}" if len(place) == 4 and place[3] else ""
        found.append(Address(str(place[0]).partition("%")[0] + zone, address.port))
    return list(dict.fromkeys(found))


async def resolve(address: Address) -> list[Address]:
    """Where to dial. Raises OSError, with the resolver's words."""
    try:
        is_any = ip_address(address.host).is_unspecified
    except ValueError:
        return await _look_up_aside(address)
    loopback = "::1" if ":" in address.host else "127.0.0.1"
    return [address._replace(host=loopback) if is_any else address]


def grpc_target(places: Sequence[Address]) -> str:
    """gRPC tries them in this order. A list has one family, so IPv4 may be written as IPv6."""
    if all(":" not in place.host for place in places):
        return "ipv4:" + ",".join(map(str, places))
    mapped = (p if ":" in p.host else p._replace(host=f"::ffff:{p.host}") for p in places)
    return "ipv6:" + ",".join(quote(str(place), safe=":[]") for place in mapped)


def caller_address(peer: str) -> Address:
    """From gRPC's form, such as `ipv6:%5B::1%5D:40000`."""
    host, _, port = unquote(peer).partition(":")[2].rpartition(":")
    return Address(host.strip("[]"), int(port))


async def _look_up_aside(address: Address) -> list[Address]:
    """In a thread of its own: a resolver that hangs must hold up no checkpoint and no exit."""
    result: Future[list[Address]] = Future()

    def work() -> None:
        if result.set_running_or_notify_cancel():
            try:
                result.set_result(look_up(address))
            except (OSError, UnicodeError) as error:
                cause = getattr(error, "strerror", None) or error
                result.set_exception(OSError(f"cannot resolve {address.host}: {cause}"))

    threading.Thread(target=work, name="cednode-resolver", daemon=True).start()
    return await asyncio.wrap_future(result)
