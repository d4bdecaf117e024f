"""One node's messages for consecutive rounds."""

from zlib import crc32

from msgspec import Struct, field


class MessageLog(Struct):
    first: int = 0
    forgotten_digest: int = 0  # the CRC-32 of all payloads before `first`
    payloads: list[bytes] = field(default_factory=list)

    @property
    def end(self) -> int:
        return self.first + len(self.payloads)

    def __getitem__(self, round: int) -> bytes:
        assert round >= self.first
        return self.payloads[round - self.first]

    def digest(self, end: int) -> int:
        """Of all payloads before `end`, forgotten ones included."""
        assert self.first <= end <= self.end
        digest = self.forgotten_digest
        for payload in self.payloads[: end - self.first]:
            digest = crc32(payload, digest)
        return digest

    def forget(self, before: int) -> None:
        if before > self.first:
            self.forgotten_digest = self.digest(before)
            del self.payloads[: before - self.first]
            self.first = before

    def truncate(self, end: int) -> None:
        del self.payloads[max(0, end - self.first) :]

    def copy(self) -> "MessageLog":
        return MessageLog(self.first, self.forgotten_digest, self.payloads.copy())
