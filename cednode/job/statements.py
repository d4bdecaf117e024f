"""What a job's authority says of a running fleet: who may join it, and who is shut out."""

from typing import Annotated

import msgspec

from cednode.job.address import Address
from cednode.job.budget import Allowance

MAX_BYTES = 16 << 10


class Invitation(msgspec.Struct, frozen=True, tag="invitation"):
    node: str
    via: Annotated[tuple[str, ...], msgspec.Meta(min_length=1)]  # its neighbors
    expires: int  # as Unix time; it counts only until the first use
    certificate: str  # the SHA-256 of the node's own
    address: Address | None = None
    budget: Allowance | None = None  # of each of its edges


class Revocation(msgspec.Struct, frozen=True, tag="revocation"):
    node: str


class Statement(msgspec.Struct, frozen=True):
    body: bytes  # JSON
    signature: bytes

    @property
    def signed(self) -> bytes:
        """With a prefix, so that nothing else that the authority signs passes for a statement."""
        return b"cednode statement\n" + self.body

    @property
    def content(self) -> Invitation | Revocation:
        """Raises ValueError. Whether the authority has signed it is another question."""
        return _DECODER.decode(self.body)


_DECODER: msgspec.json.Decoder[Invitation | Revocation] = msgspec.json.Decoder(
    Invitation | Revocation
)
