"""The one place where a user's file becomes text, however it was compressed and encoded."""

import bz2
import gzip
import io
import logging
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from cednode.errors import BadInput

log = logging.getLogger(__name__)

_MARKED = ("utf-8-sig", "utf-16", "utf-32")
# A table has too few words to tell one legacy encoding from another, so there is only one.
_ENCODINGS = (
    "ascii",
    "utf-8",
    "utf-16-le",
    "utf-16-be",
    "utf-32-le",
    "utf-32-be",
    "cp1252",
    *_MARKED,
)
# Zero bytes, perhaps after half a character
_POWER_CUT = re.compile(rb"(?:[\xc2-\xf4][\x80-\xbf]{0,2})?\0{4,}")
# Delimiters, Ctrl-Z and a terminal's escapes
_CONTROLS_AS_SPACES = bytes.maketrans(b"\x01\x1a\x1b\x1c\x1d\x1e\x1f", b" " * 7)


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """Opens a file, through gzip, bzip2 or xz if need be. A failure to read is a BadInput."""
    try:
        with path.open("rb") as file:
            magic = file.read(10)
            file.seek(0)
            if magic.startswith(b"\x1f\x8b"):
                yield cast(IO[bytes], gzip.GzipFile(fileobj=file))
            elif magic.startswith(b"BZh") and magic.endswith(b"1AY&SY"):
                yield bz2.BZ2File(file)
            elif magic.startswith(b"\xfd7zXZ"):
                with lzma.LZMAFile(file) as unpacked:
                    yield unpacked
            else:
                yield file
    except FileNotFoundError:
        raise BadInput(f"{path}: no such file") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        reason = getattr(error, "strerror", None) or error
        raise BadInput(f"{path}: cannot be read: {reason}") from None


@contextmanager
def open_text(
    path: Path, encoding: str | None = None, most_bytes: int | None = None
) -> Iterator[io.TextIOWrapper]:
    """Opens a text file with its line ends made "\\n"."""
    with open_bytes(path) as raw:
        if most_bytes is not None and len(raw.read(most_bytes + 1)) > most_bytes:
            raise BadInput(f"{path}: larger than the limit of {most_bytes >> 20} MiB")
        raw.seek(0)
        found = encoding_of(raw, path, encoding)
        raw.seek(0)
        try:
            # What detection has passed is wrong only where a power cut has torn it.
            yield io.TextIOWrapper(
                raw, found, "strict" if encoding or found in _MARKED else "replace"
            )
        except UnicodeError:
            raise BadInput(f"{path}: not valid {found} text; save it as UTF-8") from None


def encoding_of(raw: IO[bytes], path: Path, declared: str | None) -> str:
    pieces = iter(lambda: raw.read(1 << 20), b"")
    if all(piece.isascii() and b"\0" not in piece for piece in pieces):
        return declared or "utf-8"  # and the node is spared chardet's 25 MiB of models
    import chardet

    raw.seek(0)
    content = _without_damage(raw.read())
    found = chardet.detect(
        content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS, compat_names=False
    )["encoding"]
    if declared and found not in _MARKED:
        return declared
    if found is None:
        raise BadInput(f"{path}: not a text file; if it is one, save it as UTF-8")
    if found == "cp1252":
        _refuse_mixture(content, path)
        log.warning("%s is not UTF-8; reading it as Windows-1252", path)
    return found


def _without_damage(content: bytes) -> bytes:
    """A log would pass for binary with its control characters and a power cut's zero bytes."""
    if b"\0\0\0\0" in content:
        # In fours, so that UTF-16 and UTF-32 stay aligned
        content = _POWER_CUT.sub(lambda cut: bytes(len(cut[0]) % 4), content)
    return content.translate(_CONTROLS_AS_SPACES)


def _refuse_mixture(content: bytes, path: Path) -> None:
    """In a file joined from two encodings, each category would have two spellings."""
    text = content.decode(errors="surrogateescape")
    if re.search("[\x80-\u024f\u2010-\u20ac]", text) and (
        stray := re.search("[\udc80-\udcff]", text)
    ):
        line = 1 + text.count("\n", 0, stray.start())
        raise BadInput(
            f"{path}:{line}: this line is not UTF-8, unlike others; save the file as UTF-8"
        )
