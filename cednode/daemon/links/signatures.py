"""The authority's signature on a statement. A node loads this only once it has met one."""

import msgspec
from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from cednode.job.statements import Invitation, Revocation, Statement

_CONTEXT = b"cednode statement\n"  # so that nothing else that the key signs passes for one
_SCHEME = ec.ECDSA(hashes.SHA256())


def sign(key: ec.EllipticCurvePrivateKey, content: Invitation | Revocation) -> Statement:
    body = msgspec.json.encode(content)
    return Statement(body, key.sign(_CONTEXT + body, _SCHEME))


def is_signed_by(authority: bytes, statement: Statement) -> bool:
    key = x509.load_pem_x509_certificate(authority).public_key()
    if not isinstance(key, ec.EllipticCurvePublicKey):
        return False
    try:
        key.verify(statement.signature, _CONTEXT + statement.body, _SCHEME)
    except InvalidSignature:
        return False
    return True


def is_key_of(certificate: bytes, key: bytes) -> bool:
    """Raises ValueError unless both are PEM."""
    own = serialization.load_pem_private_key(key, None).public_key()
    return own == x509.load_pem_x509_certificate(certificate).public_key()
