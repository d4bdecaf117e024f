"""Mutual TLS, with each certificate bound to one node id."""

import os
import ssl
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path

import grpc

from cednode.daemon.links.options import channel_options
from cednode.daemon.links.resolver import grpc_target
from cednode.errors import BadInput
from cednode.job import Address, Job
from cednode.job.invited import Invited
from cednode.job.statements import Invitation, Statement

# A second name in the certificate of an invited node, which counts only with its invitation
INVITED_NAME = "invited.cednode"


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

    def has_authority_signed(self, statement: Statement) -> bool:
        from cednode.daemon.links.signatures import is_signed_by  # most nodes never need it

        return is_signed_by(self.authority, statement)


def load_identity(job: Job, node: str) -> Identity | None:
    """None where the job runs without TLS, if that is allowed."""
    if job.invited:
        return _invitees_identity(job.invited, node, job.path)
    if isinstance(job.tls, Path):
        return read_identity(job.tls, node)
    topology, verb = job.topology, "listen on"
    places = [topology.host(node).listen]
    if not places[0]:
        verb, places = "dial", [topology.hosts[name].address for name in job.graph.neighbors[node]]
    if job.tls is None and (far := [place for place in places if place and not place.is_loopback]):
        raise BadInput(
            f"{job.path}: node {node} would {verb} {far[0]}, beyond loopback, without TLS; "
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
    node: str,
    address: Address,
    timeout: float,
    identity: Identity | None,
    places: Sequence[Address],
) -> grpc.aio.Channel:
    """A channel that only `node` can answer. `places` are what its address has resolved to."""
    target, options = grpc_target(places), channel_options(timeout)
    if identity is None:
        options.append(("grpc.default_authority", str(address)))
        return grpc.aio.insecure_channel(target, options)
    options.append(("grpc.ssl_target_name_override", certified_name(node)))
    keys = grpc.ssl_channel_credentials(identity.authority, identity.key, identity.certificate)
    return grpc.aio.secure_channel(target, keys, options)


def is_certified_as(context: grpc.aio.ServicerContext, node: str) -> bool:
    return certified_name(node).encode() in (context.peer_identities() or ())


def is_invitees(context: grpc.aio.ServicerContext) -> bool:
    return INVITED_NAME.encode() in (context.peer_identities() or ())


def certificate_of(context: grpc.aio.ServicerContext) -> str:
    """The digest of the caller's; empty without TLS."""
    return "".join(map(certificate_digest, context.auth_context().get("x509_pem_cert", ())))


def certificate_digest(pem: bytes) -> str:
    return sha256(ssl.PEM_cert_to_DER_cert(pem.decode())).hexdigest()


def _invitees_identity(invited: Invited, node: str, path: Path) -> Identity:
    if node != invited.node:
        raise BadInput(f"{path} is the invitation of {invited.node}, and cannot run node {node}")
    identity, own = Identity(*invited.credentials), invited.statements[-1].content
    with suppress(ValueError, ssl.SSLError), ExitStack() as stack:
        _rehearse(node, *(stack.enter_context(_in_memory(pem)) for pem in invited.credentials))
        if (
            all(map(identity.has_authority_signed, invited.statements))
            and isinstance(own, Invitation)
            and own.certificate == certificate_digest(identity.certificate)
        ):
            return identity
    raise BadInput(
        f"{path}: the invitation's keys and signatures do not match; copy the file again"
    )


@contextmanager
def _in_memory(content: bytes) -> Iterator[Path]:
    """The ssl module reads keys only from files."""
    with os.fdopen(os.memfd_create("cednode"), "wb", buffering=0) as file:
        file.write(content)
        yield Path(f"/proc/self/fd/{file.fileno()}")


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
