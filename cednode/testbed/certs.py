"""A private certificate authority, and a certificate for each node."""

import os
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from cednode.daemon.links.tls import authority_file, certified_name, node_files
from cednode.errors import BadInput
from cednode.results.files import make_folder, replacing

DEFAULT_DAYS = 3650

_AUTHORITY = "cednode authority"
# A board without a battery wakes up in the past, and must still be let in.
_VALID_FROM = datetime(1970, 1, 1, tzinfo=UTC)
_AUTHORITY_DAYS = 36500

Key = ec.EllipticCurvePrivateKey


def make_certificates(folder: Path, nodes: Sequence[str], days: int) -> list[str]:
    """Adds what the folder lacks, and replaces no certificate. Returns the nodes that got one."""
    missing = [node for node in nodes if not node_files(folder, node)[0].exists()]
    if not missing:
        return []
    make_folder(folder / "nodes")
    authority, authority_key = _authority(folder)
    for node in missing:
        key = ec.generate_private_key(ec.SECP256R1())
        uses = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(authority_key.public_key())
        certificate = (
            _draft(_name(node), authority.subject, key, days)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(x509.SubjectAlternativeName([x509.DNSName(certified_name(node))]), False)
            .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
            .add_extension(issuer, critical=False)
            .sign(authority_key, hashes.SHA256())
        )
        _save(*node_files(folder, node), certificate, key)
    return missing


def _authority(folder: Path) -> tuple[x509.Certificate, Key]:
    certificate_path, key_path = authority_file(folder), folder / "ca.key"
    if certificate_path.exists():
        try:
            key = serialization.load_pem_private_key(key_path.read_bytes(), None)
            if not isinstance(key, Key):
                raise ValueError("it is not an elliptic-curve key")
            return x509.load_pem_x509_certificate(certificate_path.read_bytes()), key
        except (OSError, ValueError, TypeError) as error:
            raise BadInput(
                f"new certificates need the authority's key, {key_path}: {error}"
            ) from None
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
    _save(certificate_path, key_path, certificate, key)
    return certificate, key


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


def _save(certificate_path: Path, key_path: Path, certificate: x509.Certificate, key: Key) -> None:
    pem = serialization.Encoding.PEM
    previous_mask = os.umask(0o077)
    try:
        with replacing(key_path) as file:
            plain = serialization.NoEncryption()
            file.write(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain))
    finally:
        os.umask(previous_mask)
    with replacing(certificate_path) as file:
        file.write(certificate.public_bytes(pem))
