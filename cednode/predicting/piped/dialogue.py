"""Answers all the lines that have come, at once, and only then waits for more."""

import codecs
import logging
import re
from collections.abc import Callable, Iterator
from typing import Any

from cednode.errors import BadInput
from cednode.predicting.answers import Labels
from cednode.predicting.features import Findings
from cednode.predicting.names import BadRow
from cednode.predicting.piped.delimited import Delimited
from cednode.predicting.piped.formats import SOURCE, JsonLines, Libsvm, LineFormat, NoRow
from cednode.problems.predictor import Description
from cednode.problems.readers.records import ASIDE, RECORD
from cednode.problems.spec import Reading

log = logging.getLogger(__name__)

MOST_LINE_SIZE = 1 << 24  # characters

_PIECE = 1 << 16  # bytes
_FORMATS: dict[str, Callable[[Description, Reading], LineFormat]] = {
    "csv": Delimited,
    "jsonl": JsonLines,
    "libsvm": Libsvm,
}
_JSON = re.compile(r'\{|null$|\[\s*(?:$|[-+.\d"\[{]|null|true|false)')
_PACKED = re.compile(rb"\x1f\x8b|BZh.1AY&SY|\xfd7zXZ|PK\x03\x04|PAR1.{0,40}\0", re.DOTALL)


def answer_lines(
    stream: Any, description: Description, reading: Reading, answers: Labels
) -> Iterator[list[str]]:
    """A bad row must not end a dialogue, so its error comes at the end."""
    if reading.format and reading.format not in _FORMATS:
        raise BadInput(f"{SOURCE} takes csv, jsonl or libsvm; give {reading.format} as a file")
    dialogue = _Dialogue(description, reading, answers)
    for lines in _arriving_lines(stream, reading.encoding):
        yield dialogue.answer(lines)
    if dialogue.errors:
        raise BadInput(
            f"{SOURCE}: {dialogue.errors:,} of its lines got no prediction; the first is "
            + dialogue.first_error
        )


class _Dialogue:
    def __init__(self, description: Description, reading: Reading, answers: Labels) -> None:
        self._description, self._reading, self._answers = description, reading, answers
        self._format: LineFormat | None = None
        self._number = 0  # of the last line
        self._warnings: dict[str, str] = {}
        self.errors, self.first_error = 0, ""

    def answer(self, lines: list[str]) -> list[str]:
        rows, numbers, unread = [], list[int](), list[int]()
        failures: dict[int, BadRow] = {}  # by line
        first, above_header = self._number + 1, self._reading.header_line or 0
        self._number += len(lines)
        for number, line in enumerate(lines, first):
            try:
                if number >= above_header and (row := self._row(line)) is not None:
                    rows.append(row)
                    numbers.append(number)
            except BadRow as why:
                unread.append(len(rows))
                failures[number] = why
        found, warned = Findings(warnings=self._warnings), len(self._warnings)
        answers = []
        if self._format and rows:
            answers = self._answers.lines(self._format.features(rows, found))
        for row, fault in found.faults.items():
            answers[row], failures[numbers[row]] = self._answers.gap, BadRow(fault)
        for warning in dict.fromkeys(list(self._warnings.values())[warned:]):
            log.warning("%s: %s", SOURCE, warning)
        self._report(failures)
        return self._answers.with_gaps(answers, unread)

    def _row(self, line: str) -> Any:
        if "\0" in line:
            raise NoRow("it has zero bytes, as after a power cut")
        if "\ufffd" in line:
            encoding = self._reading.encoding or "UTF-8"
            raise BadRow(f"this is not {encoding} text; name its encoding with --encoding")
        if not self._format:
            self._format = self._format_of(line)
        return self._format and self._format.row(line)

    def _format_of(self, line: str) -> LineFormat | None:
        """None for an empty line, and for a comment unless it is a header."""
        description, reading, text = self._description, self._reading, line.strip()
        if reading.format:
            return _FORMATS[reading.format](description, reading)
        if re.match(r"@relation\s", text, re.IGNORECASE):
            raise BadInput(f"{SOURCE} takes csv, jsonl or libsvm; give arff as a file")
        fields = description.layout.fields
        names_a_column = any(field.name in text.casefold() for field in fields or ())
        if not text or (ASIDE.match(text) and not (names_a_column and text[0] == "#")):
            return None
        if _JSON.match(text) or RECORD.fullmatch(text):
            return JsonLines(description, reading)
        return (Libsvm if fields is None else Delimited)(description, reading)

    def _report(self, failures: dict[int, BadRow]) -> None:
        for number, why in sorted(failures.items()):
            log.warning("%s:%d: %s", SOURCE, number, why)
            if not isinstance(why, NoRow):
                self.errors += 1
                self.first_error = self.first_error or f"line {number}: {why}"


def _arriving_lines(stream: Any, encoding: str | None) -> Iterator[list[str]]:
    """A line counts as soon as its end has come, even if that is half of a CRLF."""
    data = stream.read1(_PIECE)
    if _PACKED.match(data):
        raise BadInput(f"{SOURCE} is not text; give it as a file, or unpack it first")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif not encoding and len(data) > 1 and 0 < data[:2].count(0) < 2:
        raise BadInput(f"{SOURCE} is not UTF-8 text; set problem.encoding")
    decoder = codecs.getincrementaldecoder(encoding or "utf-8")("replace")
    rest, is_after_return = "", False
    while data:
        if text := decoder.decode(data):
            new = text.removeprefix("\n") if is_after_return else text
            is_after_return = text.endswith("\r")
            new = new.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
            *lines, rest = (rest + new).split("\n")
            yield lines
        if len(rest) > MOST_LINE_SIZE:
            raise BadInput(f"{SOURCE}: a line is over the limit of {MOST_LINE_SIZE:,} characters")
        data = stream.read1(_PIECE)
    if rest := (rest + decoder.decode(b"", final=True)).strip("\x1a"):
        yield [rest]
