"""A sheet's rows of data: with the first if it is no header, without totals or repeated headers."""

import logging
import math
import re
from dataclasses import replace

import numpy as np

from cednode.errors import BadInput, listing
from cednode.problems.readers.header import is_worded
from cednode.problems.readers.numbers import read_number, read_plain_numbers
from cednode.problems.readers.purpose import Purpose
from cednode.problems.readers.sheet import NoRows, Sheet
from cednode.problems.table import MAX_MAGNITUDE, fold
from cednode.vectors import Vector

log = logging.getLogger(__name__)

_TOTALS = ("total", "totals", "grand total", "sum")
_LOOKED_AT = 20  # rows


def body_of(sheet: Sheet, header: bool, purpose: Purpose, is_quiet: bool = False) -> Sheet:
    if not header:
        sheet = _with_first_row(sheet)
    if not len(sheet.lines):
        raise NoRows(f"{sheet.source}: the file has a header and no rows")
    if not sheet.delimiter:
        return sheet
    dropped = _repeated_headers(sheet) if header and not sheet.numbers else set()
    if header and _starts_with_units(sheet):
        dropped.add(0)
    if _ends_with_total(sheet) or (not purpose.predicts and _ends_with_sums(sheet)):
        dropped.add(len(sheet.lines) - 1)
    if not dropped or len(dropped) == len(sheet.lines):
        return sheet
    if not is_quiet:
        where = listing(sheet.lines[sorted(dropped)].tolist())
        log.warning(
            "%s: skipping line %s, a total, units or a repeated header", sheet.source, where
        )
    kept = np.delete(np.arange(len(sheet.lines)), sorted(dropped))
    columns = [
        column if place in sheet.numbers else "\n".join(np.array(column.split("\n"), object)[kept])
        for place, column in enumerate(sheet.columns)
    ]
    numbers = {place: values[kept] for place, values in sheet.numbers.items()}
    return replace(sheet, lines=sheet.lines[kept], columns=columns, numbers=numbers)


def _with_first_row(sheet: Sheet) -> Sheet:
    line, first = sheet.first
    leading = {place: read_plain_numbers(first[place], ".") for place in sheet.numbers}
    if sheet.as_text and any(value is None for value in leading.values()):
        return _with_first_row(sheet.as_text())
    for place, value in leading.items():  # one at a time, to spare memory
        sheet.numbers[place] = np.append(np.asarray(value), sheet.numbers[place])
    columns = [
        f"{cell}\n{column}" if len(sheet.lines) else cell
        for cell, column in zip(first, sheet.columns, strict=True)
    ]
    return replace(sheet, lines=np.append(line, sheet.lines), columns=columns)


def _repeated_headers(sheet: Sheet) -> set[int]:
    """As where files were joined. If their columns differ in order, that is refused."""
    header = sheet.first[1]
    names, rows = set(header), list(range(len(sheet.lines)))
    found: dict[int, list[str]] = {}
    for column in sheet.columns:
        cells = column.split("\n") if rows else []
        rows = [row for row in rows if cells[row] in names]
        for row in rows:
            found.setdefault(row, []).append(cells[row])
    for row in rows:
        if found[row] != header and sorted(found[row]) == sorted(header):
            raise reordered(sheet.source, sheet.lines[row])
    return {row for row in rows if found[row] == header}


def reordered(source: str, line: int) -> BadInput:
    return BadInput(
        f"{source}:{line}: this header differs from the first; save each part as a file, "
        "and name them all in problem.data"
    )


def _starts_with_units(sheet: Sheet) -> bool:
    """Whether a second line of the header has words or dashes over every column of numbers."""
    heads = [column.split("\n", _LOOKED_AT)[:_LOOKED_AT] for column in sheet.columns]
    above = [
        first
        for first, *below in heads
        if len(below) > 1 and any(below) and not any(map(is_worded, below))
    ]
    has_words = any(map(is_worded, above)) or {first for first, *_ in heads} - {""} == {"-"}
    return len(above) > 1 and has_words and not any(re.match(r"[-+.]?\d", each) for each in above)


def _ends_with_total(sheet: Sheet) -> bool:
    rest, _, name = sheet.columns[0].rpartition("\n")
    return fold(name).rstrip(":") in _TOTALS and f"\n{name}\n" not in f"\n{rest}\n"


def _ends_with_sums(sheet: Sheet) -> bool:
    """A row that has nothing but its columns' sums, as AutoSum leaves it."""
    parsed = (values for values in sheet.numbers.values() if not math.isnan(values[-1]))
    texts = (column for place, column in enumerate(sheet.columns) if place not in sheet.numbers)
    return all(_is_sum(values[:-1], values[-1]) for values in parsed) and all(
        _ends_with_sum(column, ".") or _ends_with_sum(column, ",")
        for column in texts
        if column.rpartition("\n")[2]
    )


def _ends_with_sum(column: str, mark: str) -> bool:
    rest, _, cell = column.rpartition("\n")
    if not (last := read_number(cell, mark)):
        return False
    if (values := read_plain_numbers(rest, mark)) is None:
        values = np.array([read_number(cell, mark) for cell in rest.split("\n")], np.float64)
    return _is_sum(values, last)


def _is_sum(values: Vector, last: float) -> bool:
    values = values[(values != 0) & (np.abs(values) < MAX_MAGNITUDE)]
    return bool(last) and len(values) > 2 and math.isclose(last, values.sum(), rel_tol=1e-4)
