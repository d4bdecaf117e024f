"""Where a node listens or is dialed."""

import re
from ipaddress import IPv6Address, ip_address
from typing import NamedTuple

from cednode.job.document import Value


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    @property
    def canonical(self) -> "Address":
        """Equal for two spellings of one place."""
        return self._replace(host="127.0.0.1") if self.host == "localhost" else self


def read_address(value: Value) -> Address:
    what = 'host:port, such as "127.0.0.1:7001", "pi.local:7001" or "[::1]:7001"'
    label = r"[a-z0-9_-]{1,63}"
    pattern = rf"(?:\[([0-9a-f:.]+)\]|({label}(?:\.{label})*\.?)):([0-9]{{1,5}})"
    match = re.fullmatch(pattern, value.text(what).lower())
    if not match or not 0 < int(match[3]) < 65536:
        value.expected(what)
    try:
        return Address(match[2] or str(IPv6Address(match[1])), int(match[3]))
    except ValueError:
        value.expected(what)
