"""The rows of a JSON list, as its bytes arrive. Parsed whole, it could fill a small device."""

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from cednode.daemon.serving.refusal import Refused
from cednode.predicting.rows import decode_json

MOST_ROW_SIZE, MORE_A_COLUMN = 1 << 16, 64  # characters

_NEXT = re.compile(r"[ \t\r\n]*([^ \t\r\n])[ \t\r\n]*")
_SPACE = " \t\r\n"
_NO_LIST = 'the body must be a JSON list of rows, such as [{"temp": 21.5}]'


class RowSplitter:
    def __init__(self, columns: int) -> None:
        self._most = MOST_ROW_SIZE + MORE_A_COLUMN * columns
        self.count = 0
        self.rest = ""  # from the mark before the next row on
        self._text = codecs.getincrementaldecoder("utf-8-sig")()
        self._is_closed = False
        self._doubt = ""  # why the rest is no row so far

    def feed(self, data: bytes) -> Iterator[Any]:
        try:
            text, at = self.rest + self._text.decode(data), 0
        except UnicodeError:
            raise Refused(400, "the body is not UTF-8") from None
        self._doubt, may_be_many = "", True
        while mark := _NEXT.match(text, at):
            if self._is_closed:
                raise Refused(400, "not valid JSON: there is more after the list")
            if mark[1] == "]" and self.count:
                at, self._is_closed = mark.end(), True
                continue
            if mark[1] != ("," if self.count else "["):
                lack = f"not valid JSON: a comma is missing after row {self.count}"
                raise Refused(400, lack if self.count else _NO_LIST)
            if not self.count and text.startswith("]", mark.end()):
                at, self._is_closed = mark.end() + 1, True
                continue
            if may_be_many and (many := _objects_from(text, mark.end())):
                self.count, at = self.count + len(many[0]), many[1]
                yield from many[0]
                continue
            may_be_many = False
            try:
                row, at = decode_json(text, mark.end())
            except (ValueError, RecursionError) as error:  # or the rest has yet to come
                self._doubt = getattr(error, "msg", "it is nested too deep")
                break
            self.count += 1
            yield row
        self.rest = text[at:].lstrip(_SPACE)
        if len(self.rest) > self._most:
            raise Refused(
                400,
                f"row {self.count + 1} is not valid JSON ({self._doubt}), "
                f"or over the limit of {self._most:,} characters",
            )

    def close(self) -> None:
        if self._is_closed and not self._text.getstate()[0]:
            return
        if self.rest:
            raise Refused(400, f"row {self.count + 1} is not valid JSON ({self._doubt})")
        raise Refused(400, "not valid JSON: the list has no end" if self.count else _NO_LIST)


def _objects_from(text: str, start: int) -> tuple[list[Any], int] | None:
    """All up to the last brace in one go, and where they end. None if that brace ends no row."""
    if (end := text.rfind("}", start) + 1) > start:
        with suppress(ValueError, RecursionError):
            rows, length = decode_json(f"[{text[start:end]}]")
            return (rows, end) if length == end - start + 2 else None
    return None
