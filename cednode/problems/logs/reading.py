"""From a log's lines to encoded rows. A bad one is counted, and stops nothing."""

import logging
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from msgspec import Struct

from cednode.errors import BadInput, listing, quoted
from cednode.problems.classes import of_known_classes
from cednode.problems.files import DataFile
from cednode.problems.logs import throttle
from cednode.problems.logs.dialects import Delimited, Dialect, Row, dialect_of, without_blamed
from cednode.problems.logs.lines import Text, size_of
from cednode.problems.logs.tracker import Log, Place
from cednode.problems.logs.window import Encoded
from cednode.problems.readers import Purpose, read_part, table_of
from cednode.problems.readers.formats import binary_format
from cednode.problems.readers.frame import Frame
from cednode.problems.spec import ProblemSpec
from cednode.problems.supervised import Supervised
from cednode.problems.table import Table
from cednode.text import open_bytes

log = logging.getLogger(__name__)

_FARTHEST = 1e12  # deviations; the square of more would overflow a network's float32
_FEW_BAD = 10  # one in this many rows may be bad at set-up


class Seen(Struct):
    """What a node has read, in all of its processes."""

    rows: int = 0
    bad_rows: int = 0
    rows_of_unknown_class: int = 0
    header: list[str] = []  # the latest, for a file that has none


@dataclass(kw_only=True)
class _Whole(Dialect):
    """A file that is not read by the line. All of it is one row here."""

    contents: Frame | Table

    def check(self, line: str) -> None:
        return None

    def part(self, rows: Sequence[Row]) -> Frame | Table:
        return self.contents


class Piece(NamedTuple):
    log: Log
    dialect: Dialect
    rows: list[Row]
    known: int = 0  # of a whole file's rows, those that were read before it grew

    @property
    def size(self) -> int:
        if not isinstance(self.dialect, _Whole):
            return len(self.rows)
        whole = self.dialect.contents
        return len(whole) if isinstance(whole, Table) else len(whole.lines)

    def tail(self, rows: int) -> "Piece":
        if isinstance(self.dialect, _Whole):
            return self._replace(known=max(0, self.size - rows))
        return self._replace(rows=self.rows[-rows:])

    def part(self) -> Frame | Table:
        part = self.dialect.part(self.rows)
        constants = DataFile(Path(), self.log.partitions).constants
        return part.with_constants(constants) if isinstance(part, Frame) else part


class Reader:
    def __init__(self, spec: ProblemSpec, purpose: Purpose, seen: Seen) -> None:
        self.seen = seen
        self.complaint = ""  # the latest
        self._spec, self._purpose = spec, purpose

    def new(self, file: Log) -> Iterator[Piece]:
        """What it has gained. Its place moves on with each piece."""
        with open_bytes(file.way_in) as stream:
            text, dialect = self._open(file, stream)
            if not text:
                piece = Piece(file, dialect, [(0, "")], file.place.line or 0)
                file.place = Place.in_file(stream, size_of(stream), piece.size)
                yield piece
                return
            self._count_lines(file, stream, text)
            for lines, end in text.pieces(stream, max(text.start, file.place.offset)):
                before, position = file.place.line or 0, stream.tell()
                file.place = Place.in_file(stream, end, before + len(lines))
                stream.seek(position)
                yield self._piece(file, text, dialect, lines, before)

    def last(self, file: Log) -> Generator[Piece, None, None]:
        """What is before its place, the newest first."""
        with open_bytes(file.way_in) as stream:
            text, dialect = self._open(file, stream)
            if not text:
                piece = Piece(file, dialect, [(0, "")])
                file.place = Place.in_file(stream, size_of(stream), piece.size)
                yield piece
                return
            self._count_lines(file, stream, text)
            before = file.place.line or 0
            for lines in text.backwards(stream, file.place.offset):
                before -= len(lines)
                yield self._piece(file, text, dialect, lines, before)

    def table(self, pieces: Sequence[Piece]) -> Table:
        """For set-up, which has yet to find the columns' types."""

        def read(rows: dict[str, list[Row]]) -> Table:
            kept = (piece._replace(rows=rows[source]) for source, piece in files.items())
            parts = [piece.part() for piece in kept if piece.rows]
            return table_of(parts, self._spec.reading, self._purpose)

        rows: dict[str, list[Row]] = {}
        for piece in pieces:
            rows.setdefault(piece.dialect.source, []).extend(piece.rows)
        files = {piece.dialect.source: piece for piece in pieces}
        return without_blamed(read, rows, sum(map(len, rows.values())) // _FEW_BAD)

    def encode(self, piece: Piece, model: Supervised) -> list[Encoded]:
        """Halves a piece until its bad rows stand alone."""
        if not piece.rows:
            return []
        try:
            return self._encoded(piece, model)
        except BadInput as error:
            if not (half := len(piece.rows) // 2):
                source = piece.dialect.source
                self._reject(f"{source}: " * (source not in str(error)) + str(error), piece.size)
                return []
        halves = (piece._replace(rows=rows) for rows in (piece.rows[:half], piece.rows[half:]))
        return [each for part in halves for each in self.encode(part, model)]

    def _encoded(self, piece: Piece, model: Supervised) -> list[Encoded]:
        reading, part = self._spec.reading, piece.part()
        if isinstance(part, Frame) and len(part.marks) == 1:
            reading = replace(reading, decimal=reading.decimal or min(part.marks))
        table = table_of([part], reading, self._purpose)
        unlabelled = piece.size - len(table)
        table = table.take(np.arange(piece.known, len(table))) if piece.known else table
        known = of_known_classes(table, model.encoding.layout.classes)
        parts = []
        if len(known):
            design = model.encoding.piece(known, self._spec.window.rows)
            parts.append(Encoded(design, targets := model.targets_of(known)))
            if not max(design.squared_row_lengths().max() ** 0.5, abs(targets).max()) < _FARTHEST:
                raise BadInput(f"a number is over {_FARTHEST:g} deviations from those at set-up")
        self.seen.rows += len(known)
        self.seen.bad_rows += unlabelled
        self.seen.rows_of_unknown_class += len(table) - len(known)
        return parts

    def _open(self, file: Log, stream: IO[bytes]) -> tuple[Text | None, Dialect]:
        if not file.dialect:
            path, reading = Path(file.path), self._spec.reading
            with throttle.warning(throttle.never):  # it sees the first rows, which come again
                text = (
                    None if binary_format(file.way_in) else Text.of(stream, path, reading.encoding)
                )
                dialect = text and dialect_of(text.head(stream), path, reading, self._purpose)
            if not dialect:
                whole = read_part(DataFile(path), reading, self._purpose)
                return None, _Whole(file.path, self._purpose, contents=whole)
            if isinstance(dialect, Delimited):
                self._name_columns(dialect)
            file.dialect = text, dialect
        opened: tuple[Text, Dialect] = file.dialect
        return opened

    def _name_columns(self, dialect: Delimited) -> None:
        if not dialect.header and len(self.seen.header) == len(dialect.names):
            dialect.names = self.seen.header
        if (layout := self._purpose.layout) and layout.label not in dialect.names:
            raise BadInput(
                f"{dialect.source} has no column {quoted(layout.label)}, the run's label; its "
                f"columns are {listing(map(quoted, dialect.names))}"
            )
        if dialect.header and layout:
            self.seen.header = dialect.names

    def _count_lines(self, file: Log, stream: IO[bytes], text: Text) -> None:
        if file.place.line is None:
            file.place = Place.in_file(stream, *text.end(stream, file.place.offset))

    def _piece(
        self, file: Log, text: Text, dialect: Dialect, lines: list[bytes], before: int
    ) -> Piece:
        rows = []
        for number, line in zip(count(before + 1), lines):
            try:
                if (
                    number > dialect.skipped
                    and (row := dialect.check(text.decode(line))) is not None
                ):
                    rows.append((number, row))
            except BadInput as error:
                shown = quoted(line.decode(text.encoding, "replace").strip("\0\r"))
                self._reject(f"{dialect.source}:{number}: {error}: {shown}", 1)
        return Piece(file, dialect, rows)

    def _reject(self, why: str, rows: int) -> None:
        self.seen.bad_rows += rows
        self.complaint = why
        log.warning("%s; skipping it (bad rows so far: %s)", why, f"{self.seen.bad_rows:,}")
