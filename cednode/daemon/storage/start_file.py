"""The first node's tensors, where some script's differ: magic, version, their name, their bytes."""

import hashlib
import os
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from cednode.results.files import START, replacing

FORMAT_VERSION = 1

_PREFIX = struct.Struct("<8sI32s")
_MAGIC = b"CEDSTART"

Write = Callable[[int, bytes | memoryview], None]  # at an offset


class StartFile:
    def __init__(self, folder: Path, listing: bytes, size: int) -> None:
        """`listing` names the tensors and their digests."""
        self.path, self._size = folder / START, size
        self._prefix = _PREFIX.pack(_MAGIC, FORMAT_VERSION, hashlib.sha256(listing).digest())

    @property
    def is_there(self) -> bool:
        """Any other file counts as none, since the neighbors have these tensors too."""
        try:
            is_whole = self.path.stat().st_size == _PREFIX.size + self._size
            return is_whole and self.read(-_PREFIX.size, _PREFIX.size) == self._prefix
        except OSError:
            return False

    def read(self, offset: int, length: int) -> bytes:
        with self.path.open("rb", buffering=0) as file:
            return os.pread(file.fileno(), length, _PREFIX.size + offset)

    @contextmanager
    def writing(self) -> Iterator[Write]:
        with replacing(self.path) as file:

            def write(offset: int, data: bytes | memoryview) -> None:
                file.seek(_PREFIX.size + offset)
                file.write(data)

            file.write(self._prefix)
            yield write
