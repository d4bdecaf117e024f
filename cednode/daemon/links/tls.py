"""Mutual TLS, with each certificate bound to one node id."""

import ssl
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path

import grpc

from cednode.daemon.links.options import channel_options
from cednode.daemon.links.resolver import grpc_target, look_up
from cednode.errors import BadInput
from cednode.job import Address, Job


def certified_name(node: str) -> str:
    """The DNS name in a node's certificate. It is a hash, since an id need not be a DNS label."""
    return f"{sha256(node.encode()).hexdigest()[:40]}.node.cednode"


def authority_file(folder: Path) -> Path:
    return folder / "ca.crt"


def node_files(folder: Path, node: str) -> tuple[Path, Path]:
    """The certificate and the key."""
    return folder / "nodes" / f"{node}.crt", folder / "nodes" / f"{node}.key"


@dataclass(frozen=True)
class Identity:
    authority: bytes
    certificate: bytes
    key: bytes

    def server_credentials(self) -> grpc.ServerCredentials:
        pairs = [(self.key, self.certificate)]
        return grpc.ssl_server_credentials(pairs, self.authority, require_client_auth=True)


def load_identity(job: Job, node: str) -> Identity | None:
    """None where the job runs without TLS, if that is allowed."""
    if isinstance(job.tls, Path):
        return read_identity(job.tls, node)
    listen = job.topology.host(node).listen
    if job.tls is None and not listen.is_loopback:
        raise BadInput(
            f"{job.path}: node {node} would listen on {listen}, beyond loopback, without TLS; "
            f"run `cednode certs` and set `tls: certs`, or set `tls: off` on a network you trust"
        )
    return None


def read_identity(folder: Path, node: str) -> Identity:
    paths = (authority_file(folder), *node_files(folder, node))
    try:
        identity = Identity(*(path.read_bytes() for path in paths))
        _rehearse(node, *paths)
    except ssl.SSLError as error:
        cause = getattr(error, "verify_message", None) or error.reason or "not PEM"
        cause = "it belongs to another node" if "mismatch" in cause and "name" in cause else cause
        raise BadInput(
            f"tls: {paths[1]}, its key and {paths[0]} do not make an identity for node {node}: "
            f"{cause.lower().replace('_', ' ')}"
        ) from None
    except OSError as error:
        raise BadInput(
            f"tls: {error.filename}: {error.strerror}; `cednode certs` makes this file"
        ) from None
    return identity


def open_channel(
    job: Job, node: str, identity: Identity | None, places: Sequence[Address] = ()
) -> grpc.aio.Channel:
    """A channel that only `node` can answer. Without `places`, this blocks to look them up."""
    address = job.topology.hosts[node].address
    target = grpc_target(places or look_up(address))
    options = channel_options(job.peer_timeout)
    if identity is None:
        options.append(("grpc.default_authority", str(address)))
        return grpc.aio.insecure_channel(target, options)
    options.append(("grpc.ssl_target_name_override", certified_name(node)))
    keys = grpc.ssl_channel_credentials(identity.authority, identity.key, identity.certificate)
    return grpc.aio.secure_channel(target, keys, options)


def is_certified_as(context: grpc.aio.ServicerContext, node: str) -> bool:
    return certified_name(node).encode() in (context.peer_identities() or ())


def _rehearse(node: str, authority: Path, certificate: Path, key: Path) -> None:
    """Shakes hands with itself in memory. gRPC would report a bad file only as "unavailable"."""
    server = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    server.load_cert_chain(certificate, key, password="")
    client = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    client.load_verify_locations(authority)
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    dialer = client.wrap_bio(down, up, server_hostname=certified_name(node))
    for end in (dialer, server.wrap_bio(up, down, server_side=True)) * 2:
        with suppress(ssl.SSLWantReadError):
            end.do_handshake()
