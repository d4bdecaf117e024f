"""How a log spells its rows. Its first lines settle that, and then each line stands alone."""

import csv
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from io import StringIO
from pathlib import Path
from typing import TypeVar

from cednode.errors import BadInput
from cednode.problems.readers.delimited import read_delimited
from cednode.problems.readers.formats import text_format
from cednode.problems.readers.frame import Column, Frame, frame_of
from cednode.problems.readers.libsvm import read_libsvm
from cednode.problems.readers.lines import Lines
from cednode.problems.readers.numbers import proven_marks
from cednode.problems.readers.preamble import is_annotation, is_remark
from cednode.problems.readers.purpose import Purpose
from cednode.problems.readers.records import ASIDE, read_records, record_in, sheet_of_records
from cednode.problems.readers.sheet import Grid, NoRows, trimmed
from cednode.problems.spec import Reading
from cednode.problems.table import Table

T = TypeVar("T")
Row = tuple[int, str]  # a line's number, and what its dialect has made of it

_MOST_BLAMED = 100  # rows


@dataclass
class Dialect(ABC):
    source: str
    purpose: Purpose
    skipped: int = 0  # lines above the first row

    @abstractmethod
    def check(self, line: str) -> str | None:
        """None for a line that is not meant as a row. Raises BadInput for a broken one."""

    @abstractmethod
    def part(self, rows: Sequence[Row]) -> Frame | Table: ...


@dataclass(kw_only=True)
class Delimited(Dialect):
    head: Frame
    names: list[str]
    header: list[str] | None

    def __post_init__(self) -> None:
        self._first = (self.header or [])[: len(self.names)]
        self._order = list(range(len(self.names)))  # a later header may change it

    def check(self, line: str) -> str | None:
        cells, width = self._cells(line), len(self.names)
        if not any(cells) or cells == self.header:
            return None
        is_full = len(cells) >= width and not any(cells[width:])
        if is_remark(cells) and (not is_full or not any(cells[1:]) or is_annotation(cells)):
            return None
        if not is_full:
            raise BadInput(f"this row has {len(cells)} cells, and the others have {width}")
        if self.header and sorted(cells) == sorted(self.header):
            self._order, self.header = [cells.index(name) for name in self._first], cells
            return None
        return "\n".join([cells[place] for place in self._order])

    def part(self, rows: Sequence[Row]) -> Frame:
        grid = Grid(self.source, len(self.names))
        for start in range(0, len(rows), step := grid.rows_in_piece // 8 + 1):
            grid.add([(number, row.split("\n")) for number, row in rows[start : start + step]])
        numbers, texts = grid.finish()
        marks = self.head.marks or {mark for text in texts for mark in proven_marks(text)}
        columns = {name: Column(text.__str__) for name, text in zip(self.names, texts, strict=True)}
        return replace(self.head, columns=columns, lines=numbers, marks=marks)

    def _cells(self, line: str) -> list[str]:
        delimiter = self.head.delimiter
        line = line.replace("\t", " ").strip() if delimiter == " " else line
        line = line if delimiter == ";" else line.rstrip(" ").removesuffix(";")
        if '"' not in line and delimiter != " ":
            return list(map(trimmed, line.split(delimiter)))
        try:
            cells = next(csv.reader([f"{line}\n"], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise BadInput(str(error)) from None
        if "\n" in "".join(cells[-1:]):
            raise BadInput("a quote is left open, and a log's row must be on one line")
        return list(map(trimmed, cells))


@dataclass(kw_only=True)
class JsonLines(Dialect):
    reading: Reading

    def check(self, line: str) -> str | None:
        if not line.strip(" \t[],") or ASIDE.match(line):
            return None
        try:
            record = record_in(line)
        except (ValueError, RecursionError):
            record = None
        if not isinstance(record, dict | list):
            raise BadInput("this is no JSON object")
        return line

    def part(self, rows: Sequence[Row]) -> Frame:
        sheet = sheet_of_records(
            ((n, record_in(row)) for n, row in rows), self.source, "JSON Lines"
        )
        frame, layout = frame_of(sheet, self.reading, self.purpose), self.purpose.layout
        return frame.with_constants({field.name: "" for field in (layout and layout.fields) or ()})


class Libsvm(Dialect):
    def check(self, line: str) -> str | None:
        return line if line.partition("#")[0].strip() else None

    def part(self, rows: Sequence[Row]) -> Table:
        try:
            return read_libsvm(_lines([line for _, line in rows], self.source), self.purpose)
        except BadInput as error:
            if (number := _line_in(error, self.source)) is None:
                raise
            why = str(error).removeprefix(f"{self.source}:{number}")
            raise BadInput(f"{self.source}:{rows[number - 1][0]}{why}") from None


def dialect_of(head: list[str], path: Path, reading: Reading, purpose: Purpose) -> Dialect | None:
    """None for a table that cannot be read by the line. Raises NoRows if it is too soon to tell."""
    source, filled = str(path), [line for line in head if line.strip() and not ASIDE.match(line)]
    if not filled:
        raise NoRows(f"{source}: the file has no rows")
    kind = reading.format or text_format(path, _lines(head, source).sample, reading, purpose)
    if kind == "libsvm":
        return Libsvm(source, purpose)
    if kind == "jsonl":
        dialect = JsonLines(source, purpose, reading=reading)
        return dialect if _has_records(dialect, filled) else None
    return _delimited(head, source, reading, purpose) if kind == "csv" else None


def without_blamed(
    read: Callable[[dict[str, list[Row]]], T], rows: dict[str, list[Row]], most: int
) -> T:
    """Leaves out each row that an error names. If they are many, the fault is not theirs."""
    first: BadInput | None = None
    for _ in range(min(most, _MOST_BLAMED) + 1):
        try:
            return read(rows)
        except BadInput as error:
            first = error if isinstance(error, NoRows) else first or error
            blamed = {source: _line_in(error, source) for source in rows}
            if not any(blamed.values()):
                break
            rows = {s: [row for row in each if row[0] != blamed[s]] for s, each in rows.items()}
    assert first
    raise first


def _has_records(dialect: JsonLines, lines: list[str]) -> bool:
    """As against one document, which may be on one line too."""
    rows: list[str] = []
    for line in lines:
        with suppress(BadInput):
            rows += filter(None, [dialect.check(line)])
    if len(lines) == len(rows) == 1:
        if layout := dialect.purpose.layout:
            return layout.label in dialect.part([(1, rows[0])]).columns
        with suppress(BadInput):
            return len(read_records(_lines(rows, dialect.source)).lines) == 1
    return 2 * len(rows) >= len(lines) and lines[0].rstrip()[-1] not in "[{"


def _delimited(head: list[str], source: str, reading: Reading, purpose: Purpose) -> Delimited:
    def read(rows: dict[str, list[Row]]) -> Delimited:
        kept = dict(rows[source])
        lines = _lines([kept.get(number, "") for number in range(1, len(head) + 1)], source)
        sheet = read_delimited(lines, reading, purpose, in_bulk=False)
        frame = frame_of(sheet, reading, purpose)
        line, cells = sheet.first
        has_units = frame.has_header and len(sheet.lines) and sheet.lines[0] < frame.lines[0]
        skipped = int(sheet.lines[0]) if has_units else line - (not frame.has_header)
        header = cells if frame.has_header else None
        bare = replace(frame, columns={}, lines=frame.lines[:0].copy())
        return Delimited(
            source, purpose, skipped, head=bare, names=list(frame.columns), header=header
        )

    # A quote that is left open would swallow the lines below it.
    rows = [row for row in enumerate(head, start=1) if not _is_left_open(row[1])]
    return without_blamed(read, {source: rows}, len(rows))


def _is_left_open(line: str) -> bool:
    return line.count('"') % 2 == 1 and bool(re.search(r'(^|[,;|\s])"[^"]*$', line))


def _lines(lines: Sequence[str], source: str) -> Lines:
    return Lines(StringIO("".join(f"{line}\n" for line in lines)), source)


def _line_in(error: BadInput, source: str) -> int | None:
    found = re.match(rf"{re.escape(source)}:(\d+): ", str(error))
    return int(found[1]) if found else None
