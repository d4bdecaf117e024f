"""A private certificate authority, and a certificate for each node."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import msgspec
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from cednode.daemon.links.tls import Identity, authority_file, certified_name, node_files
from cednode.errors import BadInput
from cednode.job.statements import Invitation, Revocation, Statement
from cednode.results.files import make_folder, replacing

DEFAULT_DAYS = 3650

_AUTHORITY = "cednode authority"
# A board without a battery wakes up in the past, and must still be let in.
_VALID_FROM = datetime(1970, 1, 1, tzinfo=UTC)
_AUTHORITY_DAYS = 36500
_PEM = serialization.Encoding.PEM

Key = ec.EllipticCurvePrivateKey


@dataclass(frozen=True)
class Authority:
    certificate: x509.Certificate
    key: Key

    @classmethod
    def load(cls, folder: Path) -> "Authority":
        key_path = _authority_key_file(folder)
        try:
            key = serialization.load_pem_private_key(key_path.read_bytes(), None)
            if not isinstance(key, Key):
                raise ValueError("it is not an elliptic-curve key")
            certificate = x509.load_pem_x509_certificate(authority_file(folder).read_bytes())
            if certificate.public_key() != key.public_key():
                raise ValueError("it belongs to another authority")
        except (OSError, ValueError, TypeError) as error:
            raise BadInput(f"this needs the authority's key, {key_path}: {error}") from None
        return cls(certificate, key)

    def sign(self, content: Invitation | Revocation) -> Statement:
        draft = Statement(msgspec.json.encode(content), b"")
        return Statement(draft.body, self.key.sign(draft.signed, ec.ECDSA(hashes.SHA256())))

    def issue(self, node: str, days: int, *more_names: str) -> Identity:
        key = ec.generate_private_key(ec.SECP256R1())
        names = [x509.DNSName(name) for name in (certified_name(node), *more_names)]
        uses = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())
        certificate = (
            _draft(_name(node), self.certificate.subject, key, days)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(x509.SubjectAlternativeName(names), critical=False)
            .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
            .add_extension(issuer, critical=False)
            .sign(self.key, hashes.SHA256())
        )
        authority = self.certificate.public_bytes(_PEM)
        return Identity(authority, certificate.public_bytes(_PEM), _as_pem(key))


def make_certificates(folder: Path, nodes: Sequence[str], days: int) -> list[str]:
    """Adds what the folder lacks, and replaces no certificate. Returns the nodes that got one."""
    missing = [node for node in nodes if not node_files(folder, node)[0].exists()]
    if not missing:
        return []
    make_folder(folder / "nodes")
    if not authority_file(folder).exists():
        _make_authority(folder)
    authority = Authority.load(folder)
    for node in missing:
        identity = authority.issue(node, days)
        _save(*node_files(folder, node), identity.certificate, identity.key)
    return missing


def _authority_key_file(folder: Path) -> Path:
    return folder / "ca.key"


def _make_authority(folder: Path) -> None:
    key = ec.generate_private_key(ec.SECP256R1())
    signs_only = x509.KeyUsage(
        digital_signature=False,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=True,
        crl_sign=True,
        encipher_only=False,
        decipher_only=False,
    )
    certificate = (
        _draft(_name(_AUTHORITY), _name(_AUTHORITY), key, _AUTHORITY_DAYS)
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(signs_only, critical=True)
        .sign(key, hashes.SHA256())
    )
    paths = authority_file(folder), _authority_key_file(folder)
    _save(*paths, certificate.public_bytes(_PEM), _as_pem(key))


def _draft(subject: x509.Name, issuer: x509.Name, key: Key, days: int) -> x509.CertificateBuilder:
    return x509.CertificateBuilder(
        issuer,
        subject,
        key.public_key(),
        x509.random_serial_number(),
        not_valid_before=_VALID_FROM,
        not_valid_after=datetime.now(UTC) + timedelta(days=days),
    ).add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _as_pem(key: Key) -> bytes:
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def _save(certificate_path: Path, key_path: Path, certificate: bytes, key: bytes) -> None:
    with replacing(key_path, mode=0o600) as file:
        file.write(key)
    with replacing(certificate_path) as file:
        file.write(certificate)
