"""From rows of cells to a model's features. It is as quick for one row as for a thousand."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, compress, cycle, zip_longest
from operator import getitem
from typing import Any

import msgspec
import numpy as np

from cednode.errors import BadInput, quoted
from cednode.predicting.columns import (
    UNKNOWN,
    BadCell,
    CategoryColumn,
    Marks,
    NumberColumn,
    shown,
)
from cednode.problems.predictor import Description
from cednode.problems.sparse import SparseRows
from cednode.problems.table import MAX_MAGNITUDE, fold, plain
from cednode.vectors import Indices, Vector

Cells = Sequence[Any]  # one for each of a layout's fields; None is a missing one

_decode_numbers = msgspec.json.Decoder(list[float | None]).decode


@dataclass
class Findings:
    faults: dict[int, str] = field(default_factory=dict)  # by row; its features mean nothing
    warnings: dict[str, str] = field(default_factory=dict)  # by column

    def require_no_fault(self, rows_before: int) -> None:
        if self.faults:
            row = min(self.faults)
            raise BadInput(f"row {rows_before + row + 1}: {self.faults[row]}")


class ColumnReader:
    """For a model with named columns."""

    def __init__(self, description: Description, marks: Marks) -> None:
        layout, fields = description.layout, description.layout.fields or []
        self._marks, self._width = marks, layout.features
        self._is_number = [each.categories is None for each in fields]
        self._is_text = [not is_number for is_number in self._is_number]
        self._numbers = [
            NumberColumn(each, _missing_in(each.name, description), marks)
            for each in compress(fields, self._is_number)
        ]
        self._texts = [
            CategoryColumn(each, _missing_in(each.name, description))
            for each in compress(fields, self._is_text)
        ]
        self._offsets = np.cumsum([0, *(len(each.features) for each in fields[:-1])])
        self._at_numbers = np.flatnonzero(self._is_number)
        self._at_texts = np.flatnonzero(self._is_text)
        self._fills = np.array([column.field.fill for column in self._numbers])
        codes = zip_longest(*(column.missing_values for column in self._numbers), fillvalue=np.nan)
        self._codes = [np.array(layer) for layer in codes]

    def read(self, rows: Sequence[Cells], found: Findings) -> SparseRows:
        count, size = len(rows), len(self._offsets)
        places, values = np.empty((count, size), np.intp), np.empty((count, size))
        places[:] = self._offsets
        if self._numbers:
            values[:, self._at_numbers] = self._read_numbers(self.numeric_cells(rows), found)
        if self._texts:
            cells = list(compress(chain.from_iterable(rows), cycle(self._is_text)))
            own = self._read_categories(cells, found)
            places[:, self._at_texts] += np.maximum(own, 0)
            values[:, self._at_texts] = own >= 0
        starts = np.arange(0, (count + 1) * size, size)
        return SparseRows(starts, places.ravel(), values.ravel(), self._width)

    def numeric_cells(self, rows: Sequence[Cells]) -> list[Any]:
        return list(compress(chain.from_iterable(rows), cycle(self._is_number)))

    def _read_numbers(self, cells: list[Any], found: Findings) -> Vector:
        columns = self._numbers
        if (values := self._read_plain(cells)) is None:
            values = np.array(_one_by_one(cells, columns, found), np.float64)
        values = values.reshape(-1, len(columns))
        for codes in self._codes:
            values[values == codes] = np.nan
        if (is_beyond := np.abs(values) > MAX_MAGNITUDE).any():
            for at in np.flatnonzero(is_beyond).tolist():
                _blame(cells, at, columns, f"is beyond the limit of ±{MAX_MAGNITUDE:g}", found)
            values[is_beyond] = 0
        return np.where(np.isnan(values), self._fills, values)

    def _read_plain(self, cells: list[Any]) -> Vector | None:
        """The fast way. None unless each is a number as JSON writes it, or is empty."""
        kinds = set(map(type, cells)) - {type(None)}
        with suppress(OverflowError, UnicodeError, msgspec.DecodeError):
            if kinds <= {float, int}:
                return np.array(cells, np.float64)
            if kinds == {str}:
                text = "\n".join(cells if all(cells) else [cell or "null" for cell in cells])
                if mark := self._marks.of_plain(text):
                    values = _decode_numbers("[" + text.replace(mark, ".").replace("\n", ",") + "]")
                    return np.array(values, np.float64) if len(values) == len(cells) else None
        return None

    def _read_categories(self, cells: list[Any], found: Findings) -> Indices:
        columns = self._texts
        if set(map(type, cells)) == {str}:
            places = list(map(getitem, cycle(columns), cells))
        else:
            places = _one_by_one(cells, columns, found)
        if UNKNOWN in places:
            for column, cell, place in zip(cycle(columns), cells, places):
                name = column.field.name
                if place == UNKNOWN and name not in found.warnings:
                    found.warnings[name] = (
                        f"column {quoted(name)} has categories that training never saw, "
                        f"such as {shown(cell)}, which count as none"
                    )
        return np.array(places, np.intp).reshape(-1, len(columns))


def _one_by_one(
    cells: list[Any], columns: Sequence[NumberColumn | CategoryColumn], found: Findings
) -> list[Any]:
    values: list[Any] = []
    readers: list[Callable[[Any], Any]] = [column.read for column in columns]
    for read, cell in zip(cycle(readers), cells):
        try:
            values.append(read(cell))
        except BadCell as why:
            _blame(cells, len(values), columns, str(why), found)
            values.append(0)
    return values


def _blame(
    cells: list[Any],
    at: int,
    columns: Sequence[NumberColumn | CategoryColumn],
    why: str,
    found: Findings,
) -> None:
    row, place = divmod(at, len(columns))
    name = columns[place].field.name
    found.faults.setdefault(row, f"{shown(cells[at])} in column {quoted(name)} {why}")


def _missing_in(name: str, description: Description) -> tuple[str, ...]:
    """A job gives a column by its name, or by its position."""
    names, texts = description.layout.in_file, list(description.missing)
    for given, more in description.missing_in:
        named = next((each for each in (fold(given), plain(fold(given))) if each in names), None)
        if (
            named is None
            and given.lstrip("-").isdecimal()
            and -len(names) <= int(given) < len(names)
        ):
            named = names[int(given)]
        texts += more * (named == name)
    return tuple(map(fold, texts))
