"""From a sheet to a table: which column is the label, and which are features."""

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from cednode.errors import BadInput, listing, quoted, suggest
from cednode.problems.layout import Layout
from cednode.problems.readers.body import body_of
from cednode.problems.readers.cells import Cells, Column
from cednode.problems.readers.header import column_names, has_header
from cednode.problems.readers.numbers import proven_marks
from cednode.problems.readers.purpose import Purpose
from cednode.problems.readers.sheet import Sheet
from cednode.problems.spec import Reading
from cednode.problems.table import Categories, Columns, Table, fold, number_classes, same_unit
from cednode.vectors import Indices, Vector

log = logging.getLogger(__name__)

_ROW_NAMES = ("unnamed: 0", "id", "index", "rownames", "row.names", "__index_level_0__")


def tabulate(whole: Sheet, reading: Reading, purpose: Purpose) -> Table:
    reading = replace(reading, missing=tuple(map(fold, reading.missing)))
    if not whole.columns:
        raise BadInput(f"{whole.source}: the file has no rows")
    header = has_header(whole, reading, purpose.layout)
    names, sheet = column_names(whole, header), body_of(whole, header)
    # Delimiters at the ends of lines make columns that hold nothing, not even a name.
    while len(names) > 1 and names[-1].startswith("column ") and not sheet.columns[-1].strip():
        if purpose.layout and not header and len(names) <= len(purpose.layout.in_file):
            break
        del names[-1], sheet.columns[-1]
    if purpose.layout and purpose.layout.fields is not None:
        names = _as_in_training(names, header, purpose.layout, sheet.source)
    as_text = cache(lambda: body_of(sheet.as_text(), header, True) if sheet.as_text else sheet)
    marks = _decimal_marks(sheet, reading)
    if marks is None:
        sheet = replace(sheet, columns=as_text().columns[: len(names)], numbers={})
        marks = _decimal_marks(sheet, reading)
    known = purpose.layout.in_file if purpose.layout and purpose.layout.in_file else names
    missing_in = {
        _find("missing", given, known, sheet.source): tuple(map(fold, texts))
        for given, texts in reading.missing_in
    }
    places = {name: place for place, name in enumerate(names)}

    def cells(name: str) -> Cells:
        numbers = sheet.numbers.get(place := places[name])
        text = lambda: (sheet if numbers is None else as_text()).columns[place]  # noqa: E731
        own = replace(reading, missing=reading.missing + missing_in.get(name, ()))
        return Cells(Column(name, text, numbers), sheet, own, marks or set())

    if layout := purpose.layout:
        features = _as_laid_out(layout, names, cells, sheet.source)
    else:
        features = _as_found(sheet, reading, names, cells)
    form = sheet.form
    if sheet.delimiter:
        form += ", decimal commas" * ((reading.decimal or "".join(marks or ())) == ",")
        form += f" and a header on line {sheet.first[0]}" if header else " and no header"
    table = Table(sheet.source, np.zeros(len(sheet.lines)), features, form=form)
    if purpose.labels == "unused":
        if gaps := (sheet.lines[1:][np.diff(sheet.lines) > 1] - 1).tolist():
            log.warning(
                "%s: line %s starts no row, and gets no prediction", sheet.source, listing(gaps, 5)
            )
        return table
    if (label := features.label) not in names:
        raise BadInput(f"{sheet.source} has no column {quoted(label)}, the training data's label")
    return _labelled(table, cells(label), purpose, sheet.lines)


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


def _as_found(
    sheet: Sheet, reading: Reading, names: list[str], cells: Callable[[str], Cells]
) -> Columns:
    label, wanted, declared = _choose(names, reading, sheet.source)
    declared |= {names[place] for place in sheet.categorical if place < len(names)}
    values: dict[str, Vector | Categories] = {}
    ignored, units = {}, {}
    for name in wanted:
        column = cells(name)
        read = column.categories(True) if name in declared else column.infer()
        if _numbers_the_rows(name, read) and not reading.columns and name not in declared:
            ignored[name] = "it names the rows"
        elif not isinstance(read, Categories):
            values[name], units[name] = read, column.find_unit()
            column.warn_of_glitch(read)
        elif not read.declared and column.holds_timestamps(read):
            ignored[name] = "it holds dates or times"
        else:
            values[name] = read
    return Columns(values, tuple(names), label, ignored, units)


def _as_laid_out(
    layout: Layout, names: list[str], cells: Callable[[str], Cells], source: str
) -> Columns:
    values: dict[str, Vector | Categories] = {}
    present = set(names)
    for field in (field for field in layout.fields or () if field.name in present):
        column = cells(field.name)
        if field.categories is not None:
            values[field.name] = column.categories(True)
            continue
        values[field.name] = column.numbers()
        if not same_unit(unit := column.find_unit(), field.unit):
            raise BadInput(
                f"{source}: column {quoted(field.name)} is in {unit}, and in the training data "
                f"it is in {field.unit}; convert it"
            )
    return Columns(values, tuple(names), layout.label, {})


def _numbers_the_rows(name: str, column: Vector | Categories) -> bool:
    if name in _ROW_NAMES:
        return True
    if isinstance(column, Categories) or not name.endswith("id") or len(column) < 20:
        return False
    return bool(np.array_equal(np.sort(column), column.min() + np.arange(len(column))))


def _find(key: str, given: str, names: Sequence[str], source: str) -> str:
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


def _choose(names: list[str], reading: Reading, source: str) -> tuple[str, list[str], set[str]]:
    """The label, the feature columns, and those of them that the job calls categorical."""

    columns, ignore, declared = (
        {_find(key, given, names, source) for given in getattr(reading, key)}
        for key in ("columns", "ignore", "categorical")
    )
    usable = [name for name in names if name not in ignore]
    if len(usable) < 2:
        raise BadInput(
            f"{source}: a label and a feature take two columns, and there is only "
            f"{listing(map(quoted, usable)) or 'none'}; check problem.delimiter and problem.ignore"
        )
    label = _find("label", reading.label, names, source) if reading.label else usable[-1]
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


def _labelled(table: Table, cells: Cells, purpose: Purpose, lines: Indices) -> Table:
    classes: tuple[str, ...] = ()
    if purpose.labels == "classes":
        spelled, codes = cells.labels()
        kept = np.flatnonzero(np.array(list(map(bool, spelled)))[codes])
        positions, classes = number_classes(list(filter(None, spelled)), table.source)
        labels = positions[(np.cumsum(list(map(bool, spelled))) - 1)[codes[kept]]]
    else:
        if isinstance(numbers := cells.infer(), Categories):
            raise BadInput(
                f"{table.source}: the label, column {quoted(cells.name)}, holds text such as "
                f"{quoted(numbers.names[-1])}; use a classifier, or another problem.label"
            )
        cells.find_unit()
        cells.warn_of_glitch(numbers)
        kept = np.flatnonzero(~np.isnan(numbers))
        labels = numbers[kept]
    if not len(kept):
        raise BadInput(f"{table.source}: the label, column {quoted(cells.name)}, is empty")
    if len(kept) < len(table):
        where = listing(np.delete(lines, kept).tolist(), most=5)
        log.warning("%s: skipping rows without a label, on line %s", table.source, where)
        table = table.take(kept)
    return replace(table, labels=labels, classes=classes)
