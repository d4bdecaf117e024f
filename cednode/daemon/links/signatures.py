"""The authority's signature on a statement: ECDSA with SHA-256.

A node checks it with `ecdsa`, since `cryptography` would add 11 MiB to it for good. That package
does not run in constant time, so it must never be given a secret.
"""

import ssl
from hashlib import sha256

from ecdsa import BadSignatureError, VerifyingKey, der
from ecdsa.util import sigdecode_der

from cednode.job.statements import Statement

_FIELDS_BEFORE_KEY = 6  # in an X.509 certificate of version 3


def is_signed_by(authority: bytes, statement: Statement) -> bool:
    """Takes the authority's certificate in PEM."""
    try:
        key = VerifyingKey.from_der(_public_key(ssl.PEM_cert_to_DER_cert(authority.decode())))
        return bool(key.verify(statement.signature, statement.signed, sha256, sigdecode_der))
    except (BadSignatureError, der.UnexpectedDER, ValueError):
        return False


def _public_key(certificate: bytes) -> bytes:
    fields: bytes = der.remove_sequence(der.remove_sequence(certificate)[0])[0]
    for _ in range(_FIELDS_BEFORE_KEY):
        fields = fields[_length_of_first(fields) :]
    return fields[: _length_of_first(fields)]


def _length_of_first(fields: bytes) -> int:
    """With its tag, and the bytes that give its length."""
    return 1 + int(sum(der.read_length(fields[1:])))
