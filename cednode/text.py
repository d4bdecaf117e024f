"""The one place where a user's file becomes text, however it was compressed and encoded."""

import bz2
import codecs
import gzip
import io
import logging
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO, cast

from cednode.errors import BadInput

log = logging.getLogger(__name__)

# UTF-32's marks begin with UTF-16's, so they come first.
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """Opens a file, through gzip or bzip2 if it needs that. A failure to read is a BadInput."""
    try:
        with path.open("rb") as file:
            magic = file.read(10)
            file.seek(0)
            if magic.startswith(b"\x1f\x8b"):
                yield cast(IO[bytes], gzip.GzipFile(fileobj=file))
            elif magic.startswith(b"BZh") and magic.endswith(b"1AY&SY"):
                yield bz2.BZ2File(file)
            else:
                yield file
    except FileNotFoundError:
        raise BadInput(f"{path}: no such file") from None
    except (OSError, EOFError, zlib.error) as error:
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
        encoding = _detect_encoding(raw, path, encoding)
        raw.seek(0)
        try:
            yield io.TextIOWrapper(raw, encoding)
        except UnicodeError:
            raise BadInput(f"{path}: not valid {encoding} text; save it as UTF-8") from None


def _detect_encoding(raw: IO[bytes], path: Path, declared: str | None) -> str:
    raw.seek(0)
    head = raw.read(4096)
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    if declared:
        return declared
    if xml := re.match(rb"""<\?xml[^>]*encoding=["']((?!utf)[\w-]+)""", head, re.IGNORECASE):
        with suppress(LookupError):
            "".encode(name := xml[1].decode())
            return name
    if b"\0" in head:
        # In UTF-16, every second byte of ASCII text is zero.
        even, odd = head[::2].count(0), head[1::2].count(0)
        if abs(odd - even) < len(head) // 4:
            raise BadInput(f"{path}: not a text file")
        return "utf-16-le" if odd > even else "utf-16-be"
    raw.seek(0)
    proper = False  # whether there is UTF-8 beyond ASCII
    stray = 0  # the first line with a byte that is not UTF-8
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    line = 1
    for chunk in chain(iter(partial(raw.read, 1 << 20), b""), [b""]):
        if not (text := decoder.decode(chunk, final=not chunk)).isascii():
            proper = proper or bool(re.search("[\x80-\u024f\u2010-\u20ac]", text))
            if not stray and (match := re.search("[\udc80-\udcff]", text)):
                stray = line + text.count("\n", 0, match.start())
        line += text.count("\n")
    if not stray:
        return "utf-8"
    if proper:
        raise BadInput(
            f"{path}:{stray}: this line is not UTF-8, unlike others; save the file as UTF-8"
        )
    log.warning("%s is not UTF-8; reading it as Windows-1252", path)
    return "cp1252"
