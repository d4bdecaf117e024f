"""The whole lines between two places in a file that may be far larger than memory."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from io import SEEK_END, BytesIO
from pathlib import Path
from typing import IO

from cednode.errors import BadInput
from cednode.text import encoding_of

PIECE = 1 << 15  # bytes
_LONGEST_LINE = 1 << 22
_HEAD_LINES = 200
_MARKS = {
    b"\xef\xbb\xbf": "utf-8",
    b"\xff\xfe\0\0": "utf-32-le",
    b"\0\0\xfe\xff": "utf-32-be",
    b"\xff\xfe": "utf-16-le",
    b"\xfe\xff": "utf-16-be",
}


@dataclass(frozen=True)
class Text:
    """How a file's bytes are lines."""

    encoding: str
    newline: bytes
    start: int  # after the zero bytes that truncation leaves under a writer that does not append

    @classmethod
    def of(cls, file: IO[bytes], path: Path, declared: str | None) -> "Text":
        start = file.seek(0)
        while (head := file.read(PIECE)).startswith(bytes(4)):
            start = file.seek(start + len(head) - len(head.lstrip(b"\0")))
        marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
        encoding = marked or _encoding_in(head, path, declared)
        newline, old = ("\n".encode(encoding), "\r".encode(encoding))
        return cls(encoding, old if newline not in head and head.count(old) > 1 else newline, start)

    def decode(self, line: bytes) -> str:
        try:
            text = line.decode(self.encoding).lstrip("\ufeff").rstrip("\r")
        except UnicodeError:
            raise BadInput(f"this is not {self.encoding}; see problem.encoding") from None
        if "\0" in text:
            raise BadInput("this line has zero bytes, as after a power cut, or is far too long")
        return text

    def head(self, file: IO[bytes]) -> list[str]:
        """The first lines. One that is damaged comes as an empty one."""
        lines: list[bytes] = []
        for piece, _ in self.pieces(file, self.start):
            if len(lines := lines + piece) > 2:
                break
        texts = [""] * len(lines := lines[:_HEAD_LINES])
        for place, line in enumerate(lines):
            with suppress(BadInput):
                texts[place] = self.decode(line)
        return texts

    def pieces(self, file: IO[bytes], start: int) -> Iterator[tuple[list[bytes], int]]:
        """Some lines, and where they end. A last one without its newline waits for it."""
        file.seek(start)
        rest = b""
        while more := file.read(PIECE):
            *lines, rest = (rest + more).split(self.newline)
            if len(rest) > _LONGEST_LINE:  # it is marked as a power cut would have left it
                lines, rest = [*lines, bytes(4)], b""
            start += len(more)
            if lines:
                yield lines, start - len(rest)

    def backwards(self, file: IO[bytes], end: int) -> Iterator[list[bytes]]:
        """Some lines at a time, from the one that ends at `end` to the file's first."""
        rest = None
        while end > self.start:
            first = file.seek(max(self.start, end - PIECE))
            lines = (file.read(end - first) + (rest or b"")).split(self.newline)
            del lines[len(lines) - (rest is None) :]
            end, rest = first, lines.pop(0) if first > self.start and lines else b""
            rest = bytes(4) if len(rest) > _LONGEST_LINE else rest
            yield lines

    def end(self, file: IO[bytes], limit: int) -> tuple[int, int]:
        """Of the last whole line before `limit`, and its number."""
        end, count = file.seek(self.start), 0
        while piece := file.read(max(0, min(PIECE, limit - (start := file.tell())))):
            if found := piece.count(self.newline):
                end, count = start + piece.rfind(self.newline) + len(self.newline), count + found
        return end, count


def _encoding_in(head: bytes, path: Path, declared: str | None) -> str:
    """A damaged line must not cost the whole file, so the first alone may have to tell."""
    lines = head if b"\0" in head[:4] else head[: head.rfind(b"\n") + 1] or head
    try:
        return encoding_of(BytesIO(lines), path, declared)
    except BadInput:
        return encoding_of(BytesIO(lines.partition(b"\n")[0]), path, declared)


def size_of(file: IO[bytes]) -> int:
    return file.seek(0, SEEK_END)
