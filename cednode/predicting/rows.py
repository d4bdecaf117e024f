"""Rows as a program holds them: objects by column name, or lists by position."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from cednode.predicting.columns import BadCell, Marks, NumberColumn, shown
from cednode.predicting.features import Cells, ColumnReader, Findings
from cednode.predicting.names import BadRow, Match, Names, is_list
from cednode.problems.layout import Field, Layout
from cednode.problems.predictor import Description
from cednode.problems.sparse import SparseRows
from cednode.problems.table import MAX_MAGNITUDE

# Numbers keep their spelling, as in a file: 1.10 may be a category.
decode_json = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).raw_decode

# Called for a row that lacks columns. They count as missing, unless it raises BadRow.
OnLack = Callable[[Match], None]


class NamedRows:
    def __init__(self, description: Description, marks: Marks) -> None:
        self.names, self.columns = Names(description.layout), ColumnReader(description, marks)
        self._blank = [""] * len(description.layout.fields or ())

    def read(self, rows: Sequence[Any], found: Findings, on_lack: OnLack) -> SparseRows:
        cells: list[Cells] = []
        for row in rows:
            try:
                cells.append(self._cells(row, on_lack))
            except BadRow as why:
                found.faults[len(cells)] = str(why)
                cells.append(self._blank)
        return self.columns.read(cells, found)

    def _cells(self, row: Any, on_lack: OnLack) -> Cells:
        if type(row) is dict or isinstance(row, Mapping):
            match, cells = self.names.of_record(row)
        elif is_list(row):
            match = self.names.by_position(len(row))
            cells = match.pick(row)
        else:
            raise BadRow(f"{shown(row)} is neither an object by column name nor a list of cells")
        if match.absent:
            on_lack(match)
        return cells


class NumberedRows:
    """For a model of LIBSVM or .npz data. An object goes by index, and leaves out its zeros."""

    def __init__(self, layout: Layout) -> None:
        self._first, self._width = layout.first_index, layout.features
        self._column = NumberColumn(Field(""), (), Marks())

    def read(self, rows: Sequence[Any], found: Findings, on_lack: OnLack) -> SparseRows:
        starts, places, values = [0], list[int](), list[float]()
        for row in rows:
            try:
                entries = self._entries(row)
            except BadRow as why:
                found.faults[len(starts) - 1], entries = str(why), {}
            places += entries
            values += entries.values()
            starts.append(len(places))
        return SparseRows(
            np.array(starts), np.array(places, np.intp), np.array(values, np.float64), self._width
        )

    def _entries(self, row: Any) -> dict[int, float]:
        if isinstance(row, Mapping):
            cells = sorted(((self._place(key), row[key]) for key in row), key=lambda each: each[0])
        elif not is_list(row):
            raise BadRow(f"{shown(row)} is neither a list of numbers nor an object by index")
        elif len(row) != self._width:
            raise BadRow(f"it has {len(row):,} numbers, and the model takes {self._width:,}")
        else:
            cells = [each for each in enumerate(row) if each[1] != "0"]
        return {place: self._number(place, cell) for place, cell in cells}

    def _place(self, key: Any) -> int:
        text, last = str(key), self._first + self._width - 1
        is_index = text.isdecimal() and len(text) < 10 and str(int(text)) == text
        if not is_index or not self._first <= int(text) <= last:
            raise BadRow(
                f"there is no column {shown(key)} in the model, whose features are numbered "
                f"from {self._first} to {last}"
            )
        return int(text) - self._first

    def _number(self, place: int, cell: Any) -> float:
        try:
            if not abs(number := self._column.read(cell)) <= MAX_MAGNITUDE:
                raise BadCell(f"is no number within ±{MAX_MAGNITUDE:g}")
        except BadCell as why:
            raise BadRow(f"{shown(cell)} in column {place + self._first} {why}") from None
        return number


def row_reader(description: Description, marks: Marks | None = None) -> NamedRows | NumberedRows:
    if description.layout.fields is None:
        return NumberedRows(description.layout)
    return NamedRows(description, marks or Marks())
