"""Lets NumPy parse the clean stretches of a large CSV file, to the same result as cell by cell."""

import math
from array import array
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from cednode.problems.readers.lines import Lines
from cednode.problems.readers.numbers import read_number, read_plain_numbers
from cednode.problems.readers.sheet import Grid, trimmed
from cednode.vectors import Vector

_FEW_VALUES = 20  # they may well be classes or categories, whose spelling counts


class NotPlain(Exception):
    """A column that began with plain numbers holds something else, so all must be read as text."""


class BulkGrid(Grid):
    def __init__(self, source: str, width: int, delimiter: str, missing: Collection[str]) -> None:
        super().__init__(source, width)
        self._delimiter, self._missing = delimiter, missing
        self._numbers: dict[int, array[float]] = {}

    @property
    def numbers(self) -> dict[int, Vector]:
        return {place: np.frombuffer(values) for place, values in self._numbers.items()}

    def choose_columns(self) -> bool:
        """By the rows so far, those to keep as numbers from here on. False if there are none."""
        for place, pieces in enumerate(self.pieces):
            cells = "\n".join(pieces).split("\n")
            if len(set(cells)) > _FEW_VALUES and (values := self._parse(cells)) is not None:
                self._numbers[place] = array("d", values.tobytes())
        return bool(self._numbers)

    def add_cells(self, place: int, cells: Iterable[str]) -> None:
        if place not in self._numbers:
            super().add_cells(place, cells)
        elif (values := self._parse(list(cells))) is None:
            raise NotPlain
        else:
            self._numbers[place].frombytes(values.tobytes())

    def add_clean_pieces(self, lines: Lines) -> None:
        """Until one is not clean. Its lines are then the next to come."""
        width = len(self.pieces)
        row = np.dtype(
            [("", float if place in self._numbers else object) for place in range(width)]
        )
        while (piece := lines.peek_piece()) and self._is_clean("".join(piece)):
            delimiter = None if self._delimiter == " " else self._delimiter
            try:
                rows = np.loadtxt(piece, row, None, delimiter, quotechar='"', ndmin=1)
            except ValueError:
                return
            if len(rows) != len(piece):
                return
            self.lines.extend(lines.pass_piece())
            for place in range(width):
                if place in self._numbers:
                    self._numbers[place].frombytes(rows[f"f{place}"].tobytes())
                else:
                    self.add_cells(place, map(trimmed, rows[f"f{place}"].tolist()))

    def _is_clean(self, text: str) -> bool:
        """Of what NumPy would read in another way than `delimited` does."""
        has_spaces = self._delimiter == " "
        if '"' in text and (has_spaces or ' "' in text or text.count('"') % 2):
            return False
        is_odd = "\0" in text or "\ufffd" in text or "#" in text or text.isspace()
        return not is_odd and (text.isascii() or not has_spaces)

    def _parse(self, cells: Sequence[str]) -> Vector | None:
        """None unless each is a plain number or missing."""
        if (values := read_plain_numbers("\n".join(cells), ".")) is not None:
            return values
        gaps = np.array([not cell[-1:].isdigit() for cell in cells])
        for cell in {cell for cell, is_gap in zip(cells, gaps, strict=True) if is_gap}:
            if not math.isnan(read_number(cell, ".", self._missing) or 0):
                return None
        filled = ("0" if is_gap else cell for cell, is_gap in zip(cells, gaps, strict=True))
        values = read_plain_numbers("\n".join(filled), ".")
        return None if values is None else np.where(gaps, np.nan, values)
