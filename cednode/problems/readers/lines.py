"""The lines of a data file, counted, and without what a power cut leaves in a log."""

import logging
from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import TextIO

from cednode.errors import listing, quoted

log = logging.getLogger(__name__)

_SAMPLE = 200
_PIECE = 1 << 20  # characters
_BLANK = " \t\n\0\x1a"


class Lines(Iterator[str]):
    """A line with zero bytes comes as an empty one."""

    def __init__(self, file: TextIO, source: str) -> None:
        self.source = source
        self.number = 0  # of the line that came last
        self._file = file
        self._ahead = deque(islice(file, _SAMPLE))
        self.sample = self._sampled()
        self.lost_rows: set[int] = set()  # the skipped lines that may have been rows
        self._skipped: dict[str, dict[int, str]] = {}  # by the reason and the line

    def __next__(self) -> str:
        line = self._ahead.popleft() if self._ahead else next(self._file)
        self.number += 1
        if "\0" in line or line.endswith("\ufffd"):  # the latter was cut within a character
            self.skip_torn(self.number, line.replace("\0", ""))
            return "\n"
        return line

    def start_at(self, number: int) -> None:
        """Passes over the lines before that one, and takes the sample from there."""
        while self.number < number - 1 and (self._ahead or self.peek_piece()):
            self._ahead.popleft()
            self.number += 1
        self._ahead.extend(islice(self._file, _SAMPLE))
        self.sample = self._sampled()

    def _sampled(self) -> list[str]:
        return ["\n" if "\0" in line else line for line in islice(self._ahead, _SAMPLE)]

    @property
    def is_at_end(self) -> bool:
        """Whether only empty lines and zero bytes are left."""
        if any(line.strip(_BLANK) for line in self._ahead):
            return False
        for line in self._file:
            self._ahead.append(line)
            if line.strip(_BLANK):
                return False
        return True

    @property
    def is_between_pieces(self) -> bool:
        return not self._ahead

    def peek_piece(self) -> list[str]:
        """The next lines, if it `is_between_pieces`."""
        if self._ahead:
            return []
        self._ahead.extend(piece := self._file.readlines(_PIECE))
        return piece

    def pass_piece(self) -> range:
        """Returns the numbers of its lines."""
        numbers = range(self.number + 1, self.number + 1 + len(self._ahead))
        self.number += len(numbers)
        self._ahead.clear()
        return numbers

    def skip(self, number: int, text: str, reason: str) -> None:
        self._skipped.setdefault(reason, {})[number] = text

    def skip_torn(self, number: int, text: str) -> None:
        self.lost_rows.add(number)
        self.skip(number, text, "cut off or with zero bytes, as after a power cut")

    def report(self) -> None:
        for reason, texts in self._skipped.items():
            text = next(iter(texts.values())).strip()
            shown = f": {quoted(text)}" if text else ""
            log.warning("%s: skipping line %s, %s%s", self.source, listing(texts), reason, shown)
