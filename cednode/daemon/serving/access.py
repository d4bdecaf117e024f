"""Who may ask for predictions."""

import hmac
import re
from collections.abc import Mapping
from ipaddress import ip_address
from pathlib import Path

from cednode.daemon.serving.refusal import Refused
from cednode.errors import BadInput, quoted
from cednode.job.topology import Host
from cednode.text import open_text

# Nobody can register these, so no web page can point one at a node.
_PRIVATE_NAME = re.compile(r"[^.]+|.+\.(?:local|internal|svc|home\.arpa)")
_HOST = re.compile(r"(?:\[([^\]]+)\]|([^:\[\]]+?)\.?)(?::[0-9]*)?")


class Access:
    def __init__(self, host: Host, node: str) -> None:
        assert host.serve
        self._is_local = host.serve.is_loopback
        if host.token is None and not self._is_local:
            raise BadInput(
                f"node {node} would serve predictions to anyone who reaches {host.serve}; give it "
                "`token: FILE`, or `token: off` if that is what you want"
            )
        self._token = _read_token(host.token) if isinstance(host.token, Path) else None
        own = filter(None, (host.serve, host.address))
        self._names = {"localhost", *(address.host.rstrip(".") for address in own)}

    def check(self, headers: Mapping[bytes, bytes]) -> None:
        if self._token:
            scheme, _, shown = headers.get(b"authorization", b"").partition(b" ")
            if scheme.lower() != b"bearer" or not hmac.compare_digest(shown.strip(), self._token):
                why = "the token is wrong" if scheme.lower() == b"bearer" else "a token is needed"
                advice = "send the header `Authorization: Bearer TOKEN`"
                raise Refused(401, f"{why}; {advice}", ("WWW-Authenticate", "Bearer"))
        elif not self._is_own(name := headers.get(b"host", b"localhost").decode("latin-1")):
            raise Refused(
                403,
                f"the Host {quoted(name)} is not this node's; use its IP address, "
                "or give the node a token, with which any name will do",
            )

    def _is_own(self, header: str) -> bool:
        """A web page that has pointed its own name at this node must not read the answers."""
        if not (match := _HOST.fullmatch(header.lower())):
            return False
        name = match[1] or match[2]
        if name in self._names or (not self._is_local and _PRIVATE_NAME.fullmatch(name)):
            return True
        try:
            return bool(ip_address(name))
        except ValueError:
            return False


def _read_token(path: Path) -> bytes:
    with open_text(path, most_bytes=1 << 20) as file:
        token = file.read().strip()
    if not re.fullmatch(r"[!-~]{1,1000}", token):
        raise BadInput(
            f"{path}: this must hold the token and nothing else: one word of at most 1,000 ASCII "
            "characters, such as `openssl rand -hex 32` prints"
        )
    return token.encode()
