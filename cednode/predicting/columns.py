"""One cell of a model's column, read as a file's would be, but without the rows around it."""

import math
import re
from collections.abc import Collection
from datetime import datetime, time
from typing import Any

import numpy as np

from cednode.errors import quoted
from cednode.problems.layout import Field
from cednode.problems.readers import numbers, units
from cednode.problems.readers.cells import Cells
from cednode.problems.readers.frame import Column, Frame
from cednode.problems.readers.sheet import on_one_line
from cednode.problems.spec import Reading
from cednode.problems.table import same_unit

UNKNOWN, MISSING = -1, -2  # in place of a feature, for a category that has none

_WHOLE_OR_SHORT = re.compile(r"-?[0-9]{1,15}(?:\.[0-9]{1,2})?")  # never like 1.234
_LONGEST_KEPT = 100  # characters


class BadCell(Exception):
    """Its message follows the cell and the name of its column."""


class Marks:
    """What is known of the decimal mark."""

    def __init__(self, given: str | None = None, delimiter: str | None = None) -> None:
        self.given = given
        self.proven: set[str] = set()  # by other rows of a stream
        # Semicolons are the delimiter of the countries that write 1.234 for 1234.
        self._doubtful = ".," if delimiter == ";" else ","

    def of_cell(self, cell: str) -> str:
        if self.given:
            return self.given
        for marks in (numbers.proven_marks(cell), self.proven):
            if len(marks) == 1:
                return next(iter(marks))
        for mark in self._doubtful:
            if numbers.ambiguous_cell(cell, mark):
                raise BadCell(f"is ambiguous: '{mark}' may start a fraction or separate thousands")
        return "."

    def of_plain(self, cells: str) -> str | None:
        """Of cells on lines of their own, if they have one mark. None if each must be asked."""
        mark = self.given or ("," if "," in cells else ".")
        if any(other in cells for other in ".,\t\r" if other != mark):
            return None
        is_sure = self.given or self.proven == {mark}
        may_group = mark in self._doubtful or len(self.proven) == 1
        return None if not is_sure and may_group and numbers.ambiguous_cell(cells, mark) else mark


class NumberColumn:
    def __init__(self, field: Field, missing: tuple[str, ...], marks: Marks) -> None:
        self.field, self._missing, self._marks = field, missing, marks
        self._usual_end = "" if field.unit == "%" else field.unit  # 5% is 0.05
        codes = (numbers.read_number(text, ".") for text in missing)
        self.missing_values = [code for code in codes if code is not None]

    def read(self, value: Any) -> float:
        """NaN if it is missing."""
        if type(value) is float:
            return value
        cell = spelled(value)
        bare = cell.removesuffix(self._usual_end).rstrip(" ")
        if self._marks.given != "," and _WHOLE_OR_SHORT.fullmatch(bare):
            return float(bare)
        unit = next(iter(units.currencies([cell])), "")
        if numbers.is_text(cell, self._missing) and (measured := units.split_unit(cell)):
            is_usual = self.field.unit and measured.unit
            if is_usual or units.are_measurements([measured]):
                cell, unit = measured.number, measured.unit
        if (number := numbers.read_number(cell, self._marks.of_cell(cell), self._missing)) is None:
            raise BadCell("is not a number")
        if not same_unit(unit, self.field.unit):
            raise BadCell(f"is in {unit}, and the training data is in {self.field.unit}")
        return number


class CategoryColumn(dict[str, int]):
    """By spelling, the place of a category among the column's features."""

    def __init__(self, field: Field, missing: tuple[str, ...]) -> None:
        self.field, self._reading = field, Reading(missing=missing)
        self._known = frozenset(field.categories or ())

    def read(self, value: Any) -> int:
        if isinstance(value, datetime):  # a data frame has forgotten how its file wrote it
            forms = [str(value), value.isoformat()]
            if str(value) != "NaT" and value.time() == time():
                forms.insert(0, str(value.date()))
            value = next((form for form in forms if form.lower() in self._known), value)
        return self[spelled(value)]

    def __missing__(self, cell: str) -> int:
        category = _category(cell, self._reading, self._known)
        if (place := self.field.place_of(category)) is None:
            place = UNKNOWN if category else MISSING
        if len(self) > 4 * len(self._known) + _LONGEST_KEPT:  # callers may send any number of them
            self.clear()
        if len(cell) <= _LONGEST_KEPT:
            self[cell] = place
        return place


def spelled(value: Any) -> str:
    """As a file would have it."""
    if isinstance(value, str):
        return on_one_line(value)
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, bytes):
        return on_one_line(value.decode(errors="replace"))
    if isinstance(value, Collection):
        raise BadCell("is more than one value")
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return "" if (text := str(value)) == "NaT" else text


def shown(value: Any) -> str:
    return quoted(str(value).lower() if isinstance(value, bool) else str(value))


def _category(cell: str, reading: Reading, known: Collection[str]) -> str:
    column = Column.constant(cell, 1)
    frame = Frame("", "", {"": column}, np.zeros(1, np.intp), [(0, "")], "", set(), True)
    return Cells("", frame, reading, known).categories(declared=True).names[0]
