"""One column of a CSV file, as numbers, categories or class labels."""

import logging
import math
import re
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import NoReturn

import numpy as np

from cednode.errors import BadInput, quoted
from cednode.problems.readers import numbers
from cednode.problems.readers.sheet import Sheet
from cednode.problems.spec import Reading
from cednode.problems.table import MAX_MAGNITUDE, NUMBER, Categories, fold
from cednode.vectors import Vector

log = logging.getLogger(__name__)

_TIMESTAMP = re.compile(
    r"(?:\d{1,4}[-/. ](?:\d{1,2}|[a-z]{3,9})[-/. ]\d{1,4}|[a-z]{3,9} \d{1,2}, \d{4}|\d{1,2}:\d\d)"
    r"(?:[ t:,].*)?"
)


class Cells:
    def __init__(
        self, name: str, text: str, sheet: Sheet, reading: Reading, file_marks: set[str]
    ) -> None:
        self.name = name
        self._text = text
        self._lines: Sequence[int] = sheet.lines
        self._sheet = sheet
        self._reading = reading
        self._file_marks = file_marks

    def infer(self) -> Vector | Categories:
        """Numbers if every cell is one. A few texts among numbers are mistakes, not categories."""
        if (plain := self._plain) is not None:
            return self._bounded(plain)
        texts = [cell for cell, number in self._parsed.items() if number is None]
        if not texts:
            return self.numbers()
        text_cells = sum(self._counts[cell] for cell in texts)
        numeric = [c for c, n in self._parsed.items() if n is not None and not math.isnan(n)]
        if (number_cells := sum(self._counts[cell] for cell in numeric)) > text_cells:
            share = text_cells / (text_cells + number_cells)
            few_values = len(self._counts) <= 12 and text_cells > 1 and share >= 0.02  # 1, 2, 3+
            many_texts = len(texts) > 5 and share > 0.05  # codes, some of them all digits
            if not few_values and not many_texts:
                return self.numbers()
            log.warning(
                "%s: column %s mixes numbers with text such as %s, so it is read as text",
                self._sheet.source,
                quoted(self.name),
                quoted(texts[0]),
            )
        return self.categories(declared=False)

    def numbers(self) -> Vector:
        if (plain := self._plain) is not None:
            return self._bounded(plain)
        if text := next((cell for cell, number in self._parsed.items() if number is None), None):
            self._refuse(
                text,
                "is not a number; correct it, or list it in problem.missing, "
                "or the column in problem.categorical or problem.ignore",
            )
        return self._bounded(np.array([self._parsed[cell] for cell in self._cells], np.float64))

    def categories(self, declared: bool) -> Categories:
        keys = {cell: self._category(cell) for cell in self._counts}
        names = sorted(set(keys.values()))
        place = {name: code for code, name in enumerate(names)}
        spellings = {key: cell for cell, key in keys.items() if key}
        if twin := next((c for c, key in keys.items() if key and spellings[key] != c), None):
            log.warning(
                "%s: in column %s, spellings such as %s and %s count as one category",
                self._sheet.source,
                quoted(self.name),
                quoted(twin),
                quoted(spellings[keys[twin]]),
            )
        codes = np.array([place[keys[cell]] for cell in self._cells], np.intp)
        return Categories(tuple(names), codes, declared)

    def labels(self) -> list[str]:
        """As the file spells them, but for decimal commas. A missing one is empty."""
        spelled = {
            cell: "" if not self._category(cell) else self._plainly(cell) for cell in self._counts
        }
        return [spelled[cell] for cell in self._cells]

    def _plainly(self, cell: str) -> str:
        number = self._parsed[cell]
        plain = re.fullmatch(NUMBER, cell) and float(cell) == number
        return cell if plain or number is None or not math.isfinite(number) else f"{number:.15g}"

    def _category(self, cell: str) -> str:
        folded = fold(cell)
        if folded in numbers.MISSING_TEXT or folded in self._reading.missing:
            return ""
        return re.sub(r"(?<=^\d)\.0+$|(?<=\d\d)\.0+$", "", folded)  # pandas writes 3 as 3.0

    @cached_property
    def _cells(self) -> list[str]:
        return self._text.split("\n")

    @cached_property
    def _counts(self) -> Counter[str]:
        return Counter(self._cells)

    @cached_property
    def _plain(self) -> Vector | None:
        declared_missing = any(word in self._text.casefold() for word in self._reading.missing)
        return None if declared_missing else numbers.read_plain_numbers(self._text, self._decimal)

    @cached_property
    def _parsed(self) -> dict[str, float | None]:
        decimal, missing = self._decimal, self._reading.missing
        return {cell: numbers.read_number(cell, decimal, missing) for cell in self._counts}

    @cached_property
    def _decimal(self) -> str:
        if self._reading.decimal:
            return self._reading.decimal
        for marks in (numbers.proven_marks(self._text), self._file_marks):
            if len(marks) == 1:
                return next(iter(marks))
        # Semicolons are the delimiter of the countries that write 1.234 for 1234.
        for mark in ".," if self._sheet.delimiter == ";" else ",":
            if match := numbers.ambiguous_cell(self._text, mark):
                self._refuse(
                    match[0],
                    f"is ambiguous: '{mark}' may start a fraction or separate thousands; "
                    'set problem.decimal to "." or ","',
                )
        return "."

    def _bounded(self, values: Vector) -> Vector:
        if len(beyond := np.flatnonzero(np.abs(values) > MAX_MAGNITUDE)):
            self._refuse(self._cells[beyond[0]], f"is beyond the limit of ±{MAX_MAGNITUDE:g}")
        return values

    def _refuse(self, cell: str, why: str) -> NoReturn:
        place = f"{self._sheet.source}:{self._lines[self._cells.index(cell)]}"
        raise BadInput(f"{place}: {quoted(cell)} in column {quoted(self.name)} {why}")


def holds_timestamps(column: Categories) -> bool:
    sample = [name for name in column.names[:: 1 + len(column.names) // 200] if name]
    return sum(bool(_TIMESTAMP.fullmatch(name)) for name in sample) > 0.9 * len(sample)
