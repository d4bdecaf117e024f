"""The one place where a user's file becomes text, however it was compressed and encoded."""

import bz2
import codecs
import gzip
import io
import logging
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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
_BY_ZEROS: dict[tuple[bool, ...], str] = {
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
}
# The start of a character, before zero bytes or the file's end
_TORN = re.compile(rb"(?:[\xc2-\xdf]|[\xe0-\xef][\x80-\xbf]?|[\xf0-\xf4][\x80-\xbf]{0,2})(?=\0|\Z)")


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
        encoding = _detect_encoding(raw, path, encoding)
        raw.seek(0)
        try:
            # What is wrong in that case is in lines that a power cut has torn.
            yield io.TextIOWrapper(raw, encoding or "utf-8", "strict" if encoding else "replace")
        except UnicodeError:
            raise BadInput(f"{path}: not valid {encoding} text; save it as UTF-8") from None


def _detect_encoding(raw: IO[bytes], path: Path, declared: str | None) -> str | None:
    """None for UTF-8 with torn characters."""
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
    if wide := _wide_encoding(head, path):
        return wide
    raw.seek(0)
    proper = False  # whether there is UTF-8 beyond ASCII
    stray = 0  # the first line with a byte that is not UTF-8
    is_torn = False
    line = 1
    while chunk := raw.read(1 << 20) + raw.readline():
        if not chunk.isascii():
            whole = _TORN.sub(b"", chunk)
            text, is_torn = whole.decode(errors="surrogateescape"), is_torn or whole != chunk
            proper = proper or bool(re.search("[\x80-\u024f\u2010-\u20ac]", text))
            if not stray and (match := re.search("[\udc80-\udcff]", text)):
                stray = line + text.count("\n", 0, match.start())
        line += chunk.count(b"\n")
    if not stray and (proper or not is_torn):
        return None if is_torn else "utf-8"
    if proper:
        raise BadInput(
            f"{path}:{stray}: this line is not UTF-8, unlike others; save the file as UTF-8"
        )
    log.warning("%s is not UTF-8; reading it as Windows-1252", path)
    return "cp1252"


def _wide_encoding(head: bytes, path: Path) -> str | None:
    """In those, ASCII text has zero bytes at fixed places. A power cut leaves them in runs."""
    if b"\0" not in head:
        return None
    places = [head[place::4].count(0) > len(head) / 8 for place in range(4)]
    if encoding := _BY_ZEROS.get(tuple(places)):
        return encoding
    if re.search(rb"[\x01-\x08\x0e-\x19]", head) or len(re.findall(rb"\0+", head)) > 8:
        raise BadInput(f"{path}: not a text file")
    return None
