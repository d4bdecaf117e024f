"""No deployed node serves predictions to a network without a token, unless its job says so."""

import secrets
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from cednode.job import Topology
from cednode.job.topology import Host
from cednode.results.files import make_folder, replacing

TOKENS = "tokens"  # a folder: of a deployment, and of each node in it


def with_tokens(topology: Topology, nodes: Iterable[str], out: Path) -> Topology:
    """Those that lack one get a file in `out`, which a later deployment keeps."""
    hosts = dict(topology.hosts)
    for node in nodes:
        if (host := hosts[node]).serve and not (host.token or host.serve.is_loopback):
            if not (path := out / TOKENS / node).exists():
                make_folder(path.parent)
                with replacing(path, mode=0o600) as file:
                    file.write(f"{secrets.token_hex(32)}\n".encode())
            hosts[node] = replace(host, token=path)
    return replace(topology, hosts=hosts)


def describe_service(node: str, where: str, host: Host) -> tuple[str, str]:
    guard = f"the token in {host.token}" if isinstance(host.token, Path) else "no token"
    return "predictions", f"{node} at http://{where}/predict, with {guard}"
