"""From the grid of a CSV file to a table: which column is the label, and which are features."""

import logging
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from cednode.errors import BadInput, listing, quoted, suggest
from cednode.problems.layout import Layout
from cednode.problems.readers.cells import Cells, holds_timestamps
from cednode.problems.readers.header import column_names, has_header
from cednode.problems.readers.numbers import proven_marks, read_number, read_plain_numbers
from cednode.problems.readers.purpose import Purpose
from cednode.problems.readers.sheet import DELIMITERS, Sheet
from cednode.problems.spec import Reading
from cednode.problems.table import MAX_MAGNITUDE, Categories, Columns, Table, fold, number_classes
from cednode.vectors import Vector

log = logging.getLogger(__name__)

_ROW_NAMES = ("unnamed: 0", "id", "index", "rownames", "row.names")
_TOTALS = ("total", "totals", "grand total", "sum")


def tabulate(sheet: Sheet, reading: Reading, purpose: Purpose) -> Table:
    reading = replace(reading, missing=tuple(map(fold, reading.missing)))
    header = has_header(sheet, reading, purpose.layout)
    names = column_names(sheet, header)
    sheet = _body(sheet, header)
    # Delimiters at the ends of lines make columns that hold nothing, not even a name.
    while len(names) > 1 and names[-1].startswith("column ") and not sheet.columns[-1].strip():
        if purpose.layout and not header and len(names) <= len(purpose.layout.in_file):
            break
        del names[-1], sheet.columns[-1]
    if purpose.layout and purpose.layout.fields is not None:
        names = _as_in_training(names, header, purpose.layout, sheet.source)
    marks = {mark for column in sheet.columns for mark in proven_marks(column)}
    texts = dict(zip(names, sheet.columns, strict=True))

    def cells(name: str) -> Cells:
        return Cells(name, texts[name], sheet, reading, marks)

    ignored: dict[str, str] = {}
    values: dict[str, Vector | Categories] = {}
    if layout := purpose.layout:
        label = layout.label
        for field in layout.fields or ():
            if field.name in texts:
                column = cells(field.name)
                is_text = field.categories is not None
                values[field.name] = column.categories(True) if is_text else column.numbers()
    else:
        label, wanted, declared = _choose(names, reading, sheet.source)
        for name in wanted:
            read = cells(name).categories(True) if name in declared else cells(name).infer()
            if _numbers_the_rows(name, read) and not reading.columns and name not in declared:
                ignored[name] = "it names the rows"
            elif isinstance(read, Categories) and not read.declared and holds_timestamps(read):
                ignored[name] = "it holds dates or times"
            else:
                values[name] = read

    form = f"CSV with {DELIMITERS.get(sheet.delimiter, quoted(sheet.delimiter))}"
    form += ", decimal commas" * ((reading.decimal or "".join(marks)) == ",")
    form += f" and a header on line {sheet.first[0]}" if header else " and no header"
    features = Columns(values, tuple(names), label, ignored)
    table = Table(sheet.source, np.zeros(len(sheet.lines)), features, form=form)
    if purpose.labels == "unused":
        if gaps := [after - 1 for before, after in pairwise(sheet.lines) if after > before + 1]:
            log.warning(
                "%s: line %s starts no row, and gets no prediction", sheet.source, listing(gaps, 5)
            )
        return table
    if label not in texts:
        raise BadInput(f"{sheet.source} has no column {quoted(label)}, the training data's label")
    return _labelled(table, cells(label), purpose, sheet.lines)


def _body(sheet: Sheet, header: bool) -> Sheet:
    """The rows of data: with the first if it is no header, without totals or repeated headers."""
    line, first = sheet.first
    if not header:
        columns = [
            f"{cell}\n{column}" if sheet.lines else cell
            for cell, column in zip(first, sheet.columns, strict=True)
        ]
        sheet = replace(sheet, lines=[line, *sheet.lines], columns=columns)
    if not sheet.lines:
        raise BadInput(f"{sheet.source}: the file has a header and no rows")
    leading = sheet.columns[0].split("\n")
    dropped = {row for row, cell in enumerate(leading) if header and cell == first[0]}
    for cell, column in zip(first[1:], sheet.columns[1:], strict=True):
        cells = column.split("\n") if dropped else []
        dropped = {row for row in dropped if cells[row] == cell}
    named_total = fold(leading[-1]).rstrip(":") in _TOTALS and leading.count(leading[-1]) == 1
    if named_total or _ends_with_sums(sheet):
        dropped.add(len(leading) - 1)
    if not dropped or len(dropped) == len(leading):
        return sheet
    where = listing(sheet.lines[row] for row in sorted(dropped))
    log.warning("%s: skipping line %s, a total or a repeated header", sheet.source, where)
    kept = [row for row in range(len(leading)) if row not in dropped]
    columns = ["\n".join(np.array(column.split("\n"), object)[kept]) for column in sheet.columns]
    return replace(sheet, lines=[sheet.lines[row] for row in kept], columns=columns)


def _ends_with_sums(sheet: Sheet) -> bool:
    """Whether the last row has nothing but the sums of its columns, as AutoSum leaves it."""

    def is_sum(column: str, mark: str) -> bool:
        rest, _, cell = column.rpartition("\n")
        if not (last := read_number(cell, mark)):
            return False
        plain = read_plain_numbers(rest, mark)
        cells = (
            (read_number(c, mark) for c in rest.split("\n")) if plain is None else plain.tolist()
        )
        numbers = [number for number in cells if number and abs(number) < MAX_MAGNITUDE]
        return len(numbers) > 2 and math.isclose(last, sum(numbers), rel_tol=1e-4)

    filled = [column for column in sheet.columns if column.rpartition("\n")[2]]
    return all(is_sum(column, ".") or is_sum(column, ",") for column in filled)


def _numbers_the_rows(name: str, column: Vector | Categories) -> bool:
    if name in _ROW_NAMES:
        return True
    if isinstance(column, Categories) or not name.endswith("id") or len(column) < 20:
        return False
    return bool(np.array_equal(np.sort(column), column.min() + np.arange(len(column))))


def _choose(names: list[str], reading: Reading, source: str) -> tuple[str, list[str], set[str]]:
    """The label, the feature columns, and those of them that the job calls categorical."""

    def find(key: str, given: str) -> str:
        if fold(given) in names:
            return fold(given)
        if not re.fullmatch(r"-?[0-9]{1,9}", given):
            raise BadInput(
                f"problem.{key}: {source} has no column {quoted(given)}; {suggest(given, names)}"
            )
        if not -len(names) <= int(given) < len(names):
            raise BadInput(
                f"problem.{key}: {source} has no column {given}; "
                f"positions count from 0 to {len(names) - 1}"
            )
        return names[int(given)]

    columns, ignore, declared = (
        {find(key, given) for given in getattr(reading, key)}
        for key in ("columns", "ignore", "categorical")
    )
    usable = [name for name in names if name not in ignore]
    if len(usable) < 2:
        raise BadInput(
            f"{source}: a label and a feature take two columns, and there is only "
            f"{listing(map(quoted, usable)) or 'none'}; check problem.delimiter and problem.ignore"
        )
    label = find("label", reading.label) if reading.label else usable[-1]
    return label, [n for n in usable if n != label and (n in columns or not columns)], declared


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


def _labelled(table: Table, cells: Cells, purpose: Purpose, lines: Sequence[int]) -> Table:
    classes: tuple[str, ...] = ()
    if purpose.labels == "classes":
        spelled = cells.labels()
        kept = np.flatnonzero(list(map(bool, spelled)))
        labels, classes = number_classes(list(filter(None, spelled)), table.source)
    else:
        if isinstance(numbers := cells.infer(), Categories):
            raise BadInput(
                f"{table.source}: the label, column {quoted(cells.name)}, holds text such as "
                f"{quoted(numbers.names[-1])}; use a classifier, or another problem.label"
            )
        kept = np.flatnonzero(~np.isnan(numbers))
        labels = numbers[kept]
    if not len(kept):
        raise BadInput(f"{table.source}: the label, column {quoted(cells.name)}, is empty")
    if len(kept) < len(table):
        where = listing(np.delete(lines, kept).tolist(), most=5)
        log.warning("%s: skipping rows without a label, on line %s", table.source, where)
        table = table.take(kept)
    return replace(table, labels=labels, classes=classes)
