"""Which lines of a CSV file are its rows, and not titles, comments, notes or a torn end."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from cednode.errors import BadInput, quoted
from cednode.problems.readers.body import reordered
from cednode.problems.readers.lines import Lines
from cednode.problems.readers.preamble import declared_names, is_annotation, is_remark
from cednode.problems.readers.sheet import Row
from cednode.problems.spec import Reading

_LOOKS_NUMERIC = re.compile(r"[-+−]?[0-9.,]*[0-9][0-9.,]*(?:[eE][-+]?[0-9]+)?")
_NAME_THE_LINE = "; if it is a title, set problem.header to the header's line"


@dataclass
class Sieve:
    lines: Lines
    width: int
    reading: Reading
    is_sparse_row: Callable[[str], bool]  # by the first cell, where all others are empty
    _skipped: list[Row] = field(default_factory=list)

    def table_rows(self, rows: Iterator[Row], header: Row | None) -> Iterator[Row]:
        """The first is a cell short if the column of R's row names has no name."""
        rows = map(self._without_padding, rows)
        start = self._down_to(header, rows) if header else self._first_rows(rows)
        yield from start
        if start:
            yield from self._body(rows, start[0][1])
        for number, cells in self._skipped:
            self.lines.skip(number, " ".join(cells), "outside the table")
            if not is_remark(cells):
                self.lines.lost_rows.add(number)

    def _without_padding(self, row: Row) -> Row:
        while len(row[1]) > self.width and not row[1][-1]:
            row[1].pop()
        return row

    def _down_to(self, header: Row, rows: Iterator[Row]) -> list[Row]:
        for row in rows:
            if row[0] >= header[0]:
                break
            if any(row[1]):
                self._skipped.append(row)
        return [self._without_padding(header)]

    def _first_rows(self, rows: Iterator[Row]) -> list[Row]:
        short_header: Row | None = None
        for row in rows:
            cells = row[1]
            has_number, is_lone = self._has_number(cells), self._is_lone_text(cells)
            if not any(cells):
                self._pass_empty(row)
            elif is_lone or (cells[0].startswith("#") and len(cells) != self.width):
                self._skipped.append(row)
            elif len(cells) == self.width:
                if not (short_header and has_number and self.reading.header is not False):
                    return [row]
                self._skipped.remove(short_header)
                return [short_header, row]
            elif has_number:
                raise ragged(row, self.width, self.lines.source, _NAME_THE_LINE)
            else:
                self._skipped.append(row)
                short_header = row if len(cells) == self.width - 1 else short_header
        return []

    def _body(self, rows: Iterator[Row], first: list[str]) -> Iterator[Row]:
        lines, width = self.lines, self.width
        footnote: Row | None = None
        for row in rows:
            number, cells = row
            is_full = len(cells) == width
            if is_full and cells[-1] and not footnote and cells[0][:1] != "#":
                yield row
            elif is_full and not footnote and not any(cells[1:]) and self.is_sparse_row(cells[0]):
                if number not in lines.lost_rows:
                    yield row
            elif not any(cells):
                self._pass_empty(row)
            elif self._is_comment(cells):
                if not self.reading.is_early and (declared_names(cells) or first) != first:
                    raise reordered(lines.source, number)
                self._skipped.append(row)
            elif is_full and not (self._is_lone_text(cells) and (footnote or width > 2)):
                if footnote:
                    raise ragged(footnote, width, lines.source)
                yield row
            elif self._is_lone_text(cells):
                self._skipped.append(row)
                footnote = footnote or row
            elif len(cells) < width and lines.is_at_end:
                lines.skip_torn(number, " ".join(cells))
            else:
                raise ragged(row, width, lines.source)

    def _pass_empty(self, row: Row) -> None:
        if len(row[1]) > 1 or self.width == 1:
            self.lines.lost_rows.add(row[0])

    def _is_comment(self, cells: list[str]) -> bool:
        if not cells[0].startswith("#"):
            return False
        if len(cells) != self.width or self._is_lone_text(cells):
            return True
        return not self.reading.is_early and is_annotation(cells)

    def _is_lone_text(self, cells: list[str]) -> bool:
        return self.width > 1 and not any(cells[1:]) and not self._has_number(cells)

    @staticmethod
    def _has_number(cells: list[str]) -> bool:
        return any(_LOOKS_NUMERIC.fullmatch(cell) for cell in cells)


def ragged(row: Row, width: int, source: str, advice: str = "") -> BadInput:
    number, cells = row
    found = len(cells) if len(cells) != width else 1
    return BadInput(
        f"{source}:{number}: this row has {found} cells, and the others have {width}: "
        f"{quoted(' | '.join(cells))}{advice}"
    )
