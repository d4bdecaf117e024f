"""CSV, a line at a time."""

import csv
import logging
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from cednode.errors import BadInput, listing, quoted
from cednode.predicting.columns import Marks
from cednode.predicting.features import Findings
from cednode.predicting.names import BadRow, Match
from cednode.predicting.piped.formats import SOURCE, LineFormat, NoRow
from cednode.predicting.rows import NamedRows
from cednode.problems.predictor import Description
from cednode.problems.readers.delimited import DELIMITERS
from cednode.problems.readers.header import is_worded, spelled_names
from cednode.problems.readers.numbers import proven_marks
from cednode.problems.readers.preamble import is_annotation, is_remark
from cednode.problems.readers.sheet import trimmed
from cednode.problems.sparse import SparseRows
from cednode.problems.spec import Reading
from cednode.problems.table import plain

log = logging.getLogger(__name__)


class Delimited(LineFormat):
    """Its first line is a header, or else a row that has the columns of the training data."""

    def __init__(self, description: Description, reading: Reading) -> None:
        self._description, self._reading = description, reading
        self._known = {plain(name) for name in description.layout.in_file}
        fields = description.layout.fields or ()
        categories = (name for field in fields for name in field.categories or ())
        self._totals = {"total", "totals", "grand total", "sum"}.difference(
            categories, map(str.lower, description.layout.classes)
        )
        self._match: Match | None = None
        self._header: set[str] = set()
        self._width = 0
        self._use(reading.delimiter or ",")

    def row(self, line: str) -> Any:
        if not self._match:
            return self._first_row(line)
        cells = _split(line, self._delimiter)
        if trimmed(cells[0]) in self._header and {*map(trimmed, cells), ""} == self._header:
            self._take_header(cells)  # of another file, perhaps in another order
            raise NoRow("the header is repeated")
        if line[:1] == "#" and is_remark(cells) and self._is_comment(cells):
            return None
        if cells[0].lower().strip(": ") in self._totals:
            raise NoRow("this is a total")
        if len(cells) < self._width or any(map(trimmed, cells[self._width :])):
            if not trimmed(line):
                return None
            raise BadRow(f"this row has {len(cells)} cells, and the others have {self._width}")
        return self._match.pick(cells)

    def features(self, rows: Sequence[Any], found: Findings) -> SparseRows:
        columns, marks = self._reader.columns, self._marks
        if not marks.given and len(marks.proven) < 2:
            text = "\n".join(columns.numeric_cells(rows))
            if "," in text or not marks.proven:
                marks.proven |= proven_marks(text)
        return columns.read(rows, found)

    def _is_comment(self, cells: list[str]) -> bool:
        is_lone = self._width > 1 and not any(cells[1:])
        return len(cells) != self._width or is_lone or is_annotation(cells)

    def _use(self, delimiter: str) -> None:
        self._delimiter, self._marks = delimiter, Marks(self._reading.decimal, delimiter)
        self._reader = NamedRows(self._description, self._marks)

    def _first_row(self, line: str) -> Any:
        if not trimmed(line):
            return None
        given, header = self._reading.delimiter, self._reading.header
        splits = {}
        for each in [given] if given else DELIMITERS:
            with suppress(BadRow):  # a quote may close for one delimiter, and not for another
                splits[each] = _split(line, each)
        if not splits:
            raise BadInput(f"{SOURCE}: a quote is left open in {quoted(line)}")
        named = {
            each: len(self._known.intersection(spelled_names(cells)))
            for each, cells in splits.items()
        }
        if header is not False and named[best := max(named, key=named.__getitem__)]:
            self._use(best)
            return self._take_header(splits[best])
        if line.startswith("#") and is_remark([line]):
            return None
        widest = sorted(splits, key=lambda each: (each == " ", -len(splits[each])))
        for delimiter in widest:
            if self._start_by_position(delimiter, splits[delimiter]):
                return self.row(line)
        cells = splits[widest[0]]
        filled = [cell for cell in map(trimmed, cells) if cell]
        if len(filled) < min(2, len(self._known) - 1) and all(map(is_worded, filled)):
            log.warning("%s: skipping %s, outside the table", SOURCE, quoted(line))
            return None
        if header is not False and self._description.layout.label.startswith("column "):
            self._use(widest[0])  # training had no header, so these names say nothing
            if self._fits(len(cells)):
                return None
        fields = listing(quoted(field.name) for field in self._description.layout.fields or ())
        raise BadInput(
            f"{SOURCE}: {quoted(line)} is neither a header with the model's columns ({fields}) "
            "nor a row of them; set problem.header to false, or to the header's line"
        )

    def _start_by_position(self, delimiter: str, cells: list[str]) -> bool:
        """Unless told that there is no header, only with a row that leaves no doubt."""
        self._use(delimiter)
        if self._reading.header or not (match := self._fits(len(cells))):
            return False
        self.features([row := match.pick(cells)], found := Findings())
        may_be_title = 2 * sum(map(bool, row)) < len(row)
        if self._reading.header is None and (found.faults or found.warnings or may_be_title):
            self._match = None
        return bool(self._match)

    def _fits(self, width: int) -> Match | None:
        try:
            self._match, self._width = self._reader.names.by_position(width), width
        except BadRow:
            self._match = None
        return self._match

    def _take_header(self, cells: list[str]) -> None:
        while not trimmed(cells[-1]):
            cells.pop()
        try:
            match = self._reader.names.by_name(tuple(cells))
        except BadRow as why:
            raise BadInput(f"{SOURCE}: {why}") from None
        if 2 * len(match.absent) > len(self._description.layout.fields or ()):
            raise BadInput(f"{SOURCE}: {match.describe_lack()}")
        if match.absent:
            log.warning("%s: %s (such cells count as missing)", SOURCE, match.describe_lack())
        self._match, self._width, self._header = match, len(cells), {*map(trimmed, cells), ""}


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    if '"' not in line:
        return line.split(delimiter)
    reader = csv.reader([line, ""], delimiter=delimiter, skipinitialspace=True)
    try:
        cells = next(reader)
    except csv.Error as error:
        raise BadRow(str(error)) from None
    if reader.line_num > 1:
        raise BadRow("a quote is left open; here, each row must be on one line")
    return cells
