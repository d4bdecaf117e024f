"""From named columns to a table: which column is the label, and which are features."""

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cednode.errors import BadInput, listing, quoted, suggest
from cednode.problems.layout import Layout
from cednode.problems.readers import times
from cednode.problems.readers.cells import Cells
from cednode.problems.readers.frame import Frame
from cednode.problems.readers.purpose import Purpose
from cednode.problems.spec import Reading
from cednode.problems.table import (
    Categories,
    Columns,
    Table,
    class_key,
    exact_class_key,
    fold,
    number_classes,
    plain,
    same_unit,
)
from cednode.vectors import Vector

log = logging.getLogger(__name__)

_ROW_NAMES = ("unnamed: 0", "id", "index", "rownames", "row.names", "__index_level_0__")
_INFLUX = ["unnamed: 0", "result", "table"]
_DATES = "it holds dates or times"


def tabulate(frame: Frame, reading: Reading, purpose: Purpose) -> Table:
    names, layout = list(frame.columns), purpose.layout
    missing_in = {
        _find("missing", given, (layout and layout.in_file) or names, frame.source): tuple(
            map(fold, texts)
        )
        for given, texts in reading.missing_in
    }
    known = {field.name: field.categories for field in (layout and layout.fields) or ()}
    known |= {layout.label: layout.classes} if layout else {}

    def cells(name: str) -> Cells:
        if why := frame.columns[name].declared.unreadable:
            raise BadInput(f"{frame.source}: {why}, so it can be neither the label nor a feature")
        own = replace(reading, missing=reading.missing + missing_in.get(name, ()))
        return Cells(name, frame, own, known.get(name) or ())

    if layout:
        features = _as_laid_out(layout, names, cells, frame.source)
    else:
        features = _as_found(frame, reading, cells)
    labels = np.zeros(len(frame.lines))
    table = Table(frame.source, labels, features, form=frame.form, unread=frame.unread)
    if purpose.predicts:
        return table
    if (label := features.label) not in names:
        raise BadInput(f"{frame.source} has no column {quoted(label)}, the training data's label")
    return _labelled(table, cells(label), purpose, frame)


def _as_found(frame: Frame, reading: Reading, cells: Callable[[str], Cells]) -> Columns:
    names = list(frame.columns)
    label, wanted, declared = _choose(names, reading, frame.source)
    declared |= {name for name in names if frame.columns[name].declared.is_categorical}
    values: dict[str, Vector | Categories] = {}
    ignored, units = {}, {}
    unreadable = {name: frame.columns[name].declared.unreadable for name in wanted}
    is_influx = names[:3] == _INFLUX and not reading.is_early
    for name in wanted:
        is_asked_for = bool(reading.columns) or name in declared
        if unreadable[name] and not is_asked_for and not all(unreadable.values()):
            log.warning("%s: %s, so it is left out", frame.source, unreadable[name])
            ignored[name] = unreadable[name]
            continue
        column = cells(name)
        read = column.categories(True) if name in declared else column.infer()
        if not is_asked_for and _numbers_the_rows(name, read):
            ignored[name] = "it names the rows"
        elif not is_asked_for and is_influx and name in _INFLUX:
            ignored[name] = "it numbers the parts of an InfluxDB export"
        elif isinstance(read, Categories):
            if not read.declared and column.holds_timestamps(read):
                ignored[name] = _DATES
            else:
                values[name] = read
        elif not (is_asked_for or reading.is_early) and _counts_time(name, read, frame.source):
            ignored[name] = _DATES
        else:
            values[name], units[name] = read, column.find_unit()
            column.warn_of_glitch(read)
    return Columns(values, tuple(names), label, ignored, units)


def _counts_time(name: str, values: Vector, source: str) -> bool:
    if is_sure := times.are_counted_dates(name, values):
        log.warning(
            "%s: column %s holds dates as numbers, so it is left out; problem.columns can name it",
            *(source, quoted(name)),
        )
    elif times.may_be_counted_dates(name, values):
        log.warning(
            "%s: column %s may hold dates as numbers; if so, list it in problem.ignore",
            *(source, quoted(name)),
        )
    return is_sure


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
    if plain(fold(given)) in names:
        return plain(fold(given))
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


def _find_all(key: str, given: str, names: Sequence[str], source: str) -> list[str]:
    """The name of a list or a struct stands for all the columns that it is spread over."""
    parts = [name for name in names if name.startswith(f"{fold(given)}.")]
    if parts and fold(given) not in names and not given.isdecimal():
        return parts
    return [_find(key, given, names, source)]


def _choose(names: list[str], reading: Reading, source: str) -> tuple[str, list[str], set[str]]:
    """The label, the feature columns, and those of them that the job calls categorical."""

    columns, ignore, declared = (
        {name for given in getattr(reading, key) for name in _find_all(key, given, names, source)}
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


def _labelled(table: Table, cells: Cells, purpose: Purpose, frame: Frame) -> Table:
    classes: tuple[str, ...] = ()
    if purpose.labels == "classes":
        spelled, codes = cells.labels()
        kept = np.flatnonzero(np.array(list(map(bool, spelled)))[codes])
        exact = frame.columns[cells.name].declared.exact
        is_exact = len(set(map(class_key, exact))) < len(exact)
        table = replace(table, has_exact_classes=is_exact)
        # The spellings in a test file are matched with the training data's later.
        key_of = exact_class_key if is_exact or purpose.layout else class_key
        positions, classes = number_classes(list(filter(None, spelled)), table.source, key_of)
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
        rows = np.delete(np.arange(len(table)), kept).tolist()
        where = listing(map(frame.place, rows) if frame.files[1:] else frame.lines[rows], most=5)
        log.warning("%s: skipping rows without a label, on line %s", table.source, where)
        table = table.take(kept)
    return replace(table, labels=labels, classes=classes)
