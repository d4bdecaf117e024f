"""The rows of a JSON list, as its bytes arrive. Parsed whole, it could fill a small device."""

import codecs
import re
from collections.abc import Iterator
from typing import Any

from cednode.daemon.serving.refusal import Refused
from cednode.predicting.rows import decode_json

MOST_ROW_SIZE = 1 << 17  # characters

_NEXT = re.compile(r"[ \t\r\n]*([^ \t\r\n])[ \t\r\n]*")
_SPACE = " \t\r\n"
_NO_LIST = 'the body must be a JSON list of rows, such as [{"temp": 21.5}]'


class RowSplitter:
    def __init__(self) -> None:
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
        self._doubt = ""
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
            try:
                row, at = decode_json(text, mark.end())
            except (ValueError, RecursionError) as error:  # or the rest has yet to come
                self._doubt = getattr(error, "msg", "it is nested too deep")
                break
            self.count += 1
            yield row
        self.rest = text[at:].lstrip(_SPACE)
        if len(self.rest) > MOST_ROW_SIZE:
            raise Refused(
                400,
                f"row {self.count + 1} is not valid JSON ({self._doubt}), "
                f"or over the limit of {MOST_ROW_SIZE:,} characters",
            )

    def close(self) -> None:
        if self._is_closed and not self._text.getstate()[0]:
            return
        if self.rest:
            raise Refused(400, f"row {self.count + 1} is not valid JSON ({self._doubt})")
        raise Refused(400, "not valid JSON: the list has no end" if self.count else _NO_LIST)
