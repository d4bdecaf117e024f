"""The rows of data in a file, by named column, before anything is known of their types."""

import logging
from bisect import bisect_right
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from cednode.errors import BadInput, listing
from cednode.problems.layout import Layout
from cednode.problems.readers.body import body_of
from cednode.problems.readers.header import column_names, has_header
from cednode.problems.readers.numbers import proven_marks
from cednode.problems.readers.purpose import Purpose
from cednode.problems.readers.sheet import Declared, NoRows, Sheet, on_one_line
from cednode.problems.spec import Reading
from cednode.problems.table import fold, plain
from cednode.vectors import Indices, Vector

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Column:
    text: Callable[[], str]  # for a column with `numbers`, this reads the file again
    numbers: Vector | None = None
    declared: Declared = Declared()  # noqa: RUF009 - it is frozen

    @classmethod
    def constant(cls, cell: str, rows: int) -> "Column":
        return cls(lambda: "\n".join([on_one_line(cell)] * rows))


@dataclass(frozen=True)
class Frame:
    source: str
    form: str
    columns: Mapping[str, Column]
    lines: Indices  # of each row, in its own file
    files: list[tuple[int, str]]  # each one's first row, and its name
    delimiter: str
    marks: set[str]  # the decimal marks that the cells prove
    has_header: bool
    unread: tuple[int, ...] = ()  # as in a Table

    def place(self, row: int) -> str:
        _, file = self.files[bisect_right(self.files, row, key=lambda each: each[0]) - 1]
        return f"{file}:{self.lines[row]}"

    def with_constants(self, cells: Mapping[str, str]) -> "Frame":
        """They come first, since the label is last."""
        rows = len(self.lines)
        columns = {plain(fold(name)): Column.constant(cell, rows) for name, cell in cells.items()}
        others = {name: column for name, column in columns.items() if name not in self.columns}
        return replace(self, columns={**others, **self.columns})


def frame_of(whole: Sheet, reading: Reading, purpose: Purpose) -> Frame:
    if not whole.columns:
        raise NoRows(f"{whole.source}: the file has no rows")
    layout = purpose.layout
    header = has_header(whole, reading, layout)
    body = partial(body_of, header=header, purpose=purpose)
    names, sheet = column_names(whole, header, reading, layout), body(whole)
    # Delimiters at the ends of lines make columns that hold nothing, not even a name.
    while len(names) > 1 and names[-1].startswith("column ") and not sheet.columns[-1].strip():
        if layout and not header and len(names) <= len(layout.in_file):
            break
        del names[-1], sheet.columns[-1]
    if layout and layout.fields is not None:
        names = _as_in_training(names, header, layout, sheet.source)
    as_text = cache(lambda: body(sheet.as_text(), is_quiet=True) if sheet.as_text else sheet)
    marks = _decimal_marks(sheet, reading)
    if marks is None:
        sheet = replace(sheet, columns=as_text().columns[: len(names)], numbers={})
        marks = _decimal_marks(sheet, reading) or set()

    def text(place: int) -> str:
        return (as_text() if place in sheet.numbers else sheet).columns[place]

    columns = {
        name: Column(
            partial(text, place), sheet.numbers.get(place), sheet.declared.get(place, Declared())
        )
        for place, name in enumerate(names)
    }
    form = sheet.form
    if sheet.delimiter:
        form += ", decimal commas" * ((reading.decimal or "".join(marks)) == ",")
        form += f" and a header on line {sheet.first[0]}" if header else " and no header"
    unread = _unread(whole, sheet, header) if purpose.predicts else ()
    files = [(0, sheet.source)]
    return Frame(
        sheet.source, form, columns, sheet.lines, files, sheet.delimiter, marks, header, unread
    )


def _unread(whole: Sheet, body: Sheet, header: bool) -> tuple[int, ...]:
    if whole.form == "JSON" and whole.skipped:  # its rows have no lines of their own
        raise BadInput(
            f"{whole.source}:{whole.skipped[0]}: this line is damaged, so rows may be lost"
        )
    below = [line for line in whole.skipped if not header or line > whole.first[0]]
    lines = sorted({*below, *np.setdiff1d(whole.lines, body.lines).tolist()})
    answered = np.union1d(body.lines, np.array(lines, np.int64))
    if gaps := (answered[1:][np.diff(answered) > 1] - 1).tolist():
        log.warning(
            "%s: line %s starts no row, and gets no prediction", body.source, listing(gaps, 5)
        )
    return tuple(np.searchsorted(body.lines, lines).tolist())


def _decimal_marks(sheet: Sheet, reading: Reading) -> set[str] | None:
    """Those that the file proves. None if they could make its `numbers` wrong."""
    marks = {mark for column in sheet.columns for mark in proven_marks(column)}
    if not sheet.delimiter:
        return marks | {"."}
    may_have_commas = sheet.delimiter == ";" or any("," in column for column in sheet.columns)
    is_sure = reading.decimal == "." or (
        not reading.decimal and (marks == {"."} or not may_have_commas)
    )
    return marks if is_sure or not sheet.numbers else None


def _as_in_training(names: list[str], header: bool, layout: Layout, source: str) -> list[str]:
    """Where either file has no header, columns match by position, with or without the label."""
    if header and not layout.label.startswith("column "):
        return names
    used = [field.name for field in layout.fields or ()]
    for expected in (layout.in_file, [n for n in layout.in_file if n != layout.label], used):
        if len(expected) == len(names):
            return list(expected)
    raise BadInput(
        f"{source} has {len(names)} columns, and the training data has {len(layout.in_file)} "
        "with the label; they can be matched by name only if both files have a header"
    )
