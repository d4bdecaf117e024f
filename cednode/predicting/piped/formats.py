"""The formats that can be read a line at a time, with no look at the lines to come."""

import io
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from cednode.errors import BadInput
from cednode.predicting.columns import Marks
from cednode.predicting.features import Findings
from cednode.predicting.names import BadRow, Match
from cednode.predicting.rows import decode_json, row_reader
from cednode.problems.predictor import Description
from cednode.problems.readers.libsvm import read_libsvm
from cednode.problems.readers.lines import Lines
from cednode.problems.readers.purpose import Purpose
from cednode.problems.readers.records import ASIDE, RECORD
from cednode.problems.sparse import SparseRows
from cednode.problems.spec import Reading

SOURCE = "standard input"


class NoRow(BadRow):
    """A line that a file may have too. It gets an empty answer, and is no error."""


class LineFormat(ABC):
    @abstractmethod
    def row(self, line: str) -> Any:
        """None for a line that gets no answer, such as a comment. May raise BadRow."""

    @abstractmethod
    def features(self, rows: Sequence[Any], found: Findings) -> SparseRows: ...


class JsonLines(LineFormat):
    def __init__(self, description: Description, reading: Reading) -> None:
        self._reader = row_reader(description, Marks(reading.decimal))
        self._fields = len(description.layout.fields or ())

    def row(self, line: str) -> Any:
        text = line.strip().removesuffix(",")
        if text in ("", "[", "]") or (text[0] != "{" and ASIDE.match(text)):
            return None
        prefix, text = match.groups() if (match := RECORD.fullmatch(text)) else ("", text)
        try:
            record, end = decode_json(text)
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", "it is nested too deep")
            raise BadRow(f"not valid JSON ({cause}); a line must hold one whole row") from None
        if end < len(text):
            raise BadRow("not valid JSON: there is more after the row")
        return {"prefix": prefix} | record if prefix else {} if record is None else record

    def features(self, rows: Sequence[Any], found: Findings) -> SparseRows:
        def on_lack(match: Match) -> None:
            if match.strangers and 2 * len(match.absent) > self._fields:
                raise BadRow(match.describe_lack())
            for name in match.absent:
                if name not in found.warnings:
                    found.warnings[name] = f"{match.describe_lack()} (such cells count as missing)"

        return self._reader.read(rows, found, on_lack)


class Libsvm(LineFormat):
    def __init__(self, description: Description, reading: Reading) -> None:
        self._layout = description.layout
        self._lacks_labels = False  # then a row of zeros is an empty line

    def row(self, line: str) -> str | None:
        if text := line.partition("#")[0].strip():
            self._lacks_labels = self._lacks_labels or bool(re.match(r"\w+:", text))
            return text
        return "0" if self._lacks_labels and "#" not in line else None

    def features(self, rows: Sequence[str], found: Findings) -> SparseRows:
        try:
            return self._read(rows)
        except BadInput:
            parts = []
        for number, row in enumerate(rows):
            try:
                parts.append(self._read([row]))
            except BadInput as error:
                found.faults[number] = re.sub(rf"^{SOURCE}(?::1)?: ", "", str(error))
                parts.append(self._read(["0"]))
        return SparseRows.stack(parts)

    def _read(self, rows: Sequence[str]) -> SparseRows:
        lines = Lines(io.StringIO("\n".join(rows) + "\n"), SOURCE)
        if len(table := read_libsvm(lines, Purpose("unused", self._layout))) < len(rows):
            raise BadInput("this is no row")
        return self._layout.matrix(table)
