"""One column of a CSV file, as numbers, categories or class labels."""

import json
import logging
import math
import re
from collections import Counter
from collections.abc import Collection
from functools import cached_property
from typing import NoReturn

import numpy as np

from cednode.errors import BadInput, quoted
from cednode.problems.readers import numbers, times, units
from cednode.problems.readers.frame import Frame
from cednode.problems.readers.glitches import find_glitch
from cednode.problems.spec import Reading
from cednode.problems.table import MAX_MAGNITUDE, NUMBER, Categories, fold, plain, same_unit
from cednode.vectors import Indices, Vector

log = logging.getLogger(__name__)

_MARKUP = re.compile(r"</?\w{1,9}/?>|&nbsp;|\*\*|^['\"`]|['\"`.]$")  # or stray punctuation
_NEAR_THE_TOP = 50  # rows


class Cells:
    def __init__(
        self, name: str, frame: Frame, reading: Reading, known: Collection[str] = ()
    ) -> None:
        """`known` are a model's categories or classes. They, or the file's, keep their spelling."""
        self.name = name
        self._column = frame.columns[name]
        self._frame = frame
        self._reading = reading
        self._known = set(known) or self._column.declared.exact
        codes = (numbers.read_number(text, ".") for text in reading.missing)
        self._missing_values = [] if reading.is_literal else [c for c in codes if c is not None]

    def find_unit(self) -> str:
        """Of a column of numbers. Mixed ones are refused."""
        if self._plain is not None or self._reading.is_literal:
            return ""
        cells = units.currencies(self._counts)
        for cell, measured in self._measured.items():
            cells.setdefault(measured.unit, cell)
        first = next(filter(None, cells), "")
        if other := next((unit for unit in cells if not same_unit(unit, first)), None):
            why = f"is in {other}, and others are in {first}; convert them to one unit"
            self._refuse(cells[other], f"{why}, or list the column in problem.categorical")
        return first

    def infer(self) -> Vector | Categories:
        """Numbers if every cell is one. A few texts among numbers are mistakes, not categories."""
        if self._plain is not None:
            return self.numbers()
        if not self._reading.is_early and times.are_addresses(self._sample(self._counts)):
            return self.categories(declared=False)  # though 10.100.200.250 may pass for a number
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
                self._frame.source,
                quoted(self.name),
                quoted(texts[0]),
            )
        return self.categories(declared=False)

    def numbers(self) -> Vector:
        if self._plain is not None:
            return self._checked(self._plain)
        if text := next((cell for cell, number in self._parsed.items() if number is None), None):
            may_be_header = self._frame.delimiter and text in self._cells[:_NEAR_THE_TOP]
            self._refuse(
                text,
                "is not a number; correct it, or list it in problem.missing, "
                "or the column in problem.categorical or problem.ignore"
                + "; if this line is the header, set problem.header to its number"
                * bool(may_be_header),
            )
        return self._checked(np.array([self._parsed[cell] for cell in self._cells], np.float64))

    def holds_timestamps(self, read: Categories) -> bool:
        sample = self._sample(read.names if self._reading.is_literal else self._counts)
        if not self._reading.is_early:
            return times.are_timestamps(list(map(plain, sample)))
        kinds = [times.TIMESTAMP] + [times.OTHER_TIMESTAMP] * (not self._reading.is_literal)
        return sum(any(k.fullmatch(cell) for k in kinds) for cell in sample) > 0.9 * len(sample)

    def _sample(self, cells: Collection[str]) -> list[str]:
        return [fold(cell) for cell in [*cells][:: 1 + len(cells) // 200] if self._category(cell)]

    def warn_of_glitch(self, values: Vector) -> None:
        if (row := find_glitch(values)) is not None:
            code = f"{values[row]:.17g}" if abs(values[row]) > 1e15 else f"{values[row]:.15g}"
            log.warning(
                "%s: %s in column %s is far from all other values; if it means that there is "
                "no reading, write `missing: {%s: %s}` in the problem",
                *(self._frame.place(row), code, quoted(self.name)),
                *(json.dumps(self.name, ensure_ascii=False), code),
            )

    def categories(self, declared: bool) -> Categories:
        keys = {cell: self._category(cell) for cell in self._counts}
        names = sorted(set(keys.values()))
        place = {name: code for code, name in enumerate(names)}
        self._warn_of_twins(keys, "category")
        self._warn_of_markup(place)
        codes = np.array([place[keys[cell]] for cell in self._cells], np.intp)
        return Categories(tuple(names), codes, declared)

    def labels(self) -> tuple[list[str], Indices]:
        """Those that occur, as the file spells them but for decimal commas, and each row's.

        A missing one is empty.
        """
        place = {cell: code for code, cell in enumerate(self._counts)}
        spelled = [self._label(cell) if self._category(cell) else "" for cell in place]
        if not self._reading.is_early:
            keys = {
                cell: self._category(cell) for cell in spelled if not re.fullmatch(NUMBER, cell)
            }
            self._warn_of_twins(keys, "class")
            first = {key: cell for cell, key in reversed(keys.items())}
            spelled = [first[keys[cell]] if cell in keys else cell for cell in spelled]
        return spelled, np.fromiter(map(place.__getitem__, self._cells), np.intp)

    def _warn_of_twins(self, keys: dict[str, str], what: str) -> None:
        spellings = {key: cell for cell, key in keys.items() if key}
        if twin := next((c for c, key in keys.items() if key and spellings[key] != c), None):
            log.warning(
                "%s: in column %s, spellings such as %s and %s count as one %s",
                *(self._frame.source, quoted(self.name)),
                *(quoted(twin), quoted(spellings[keys[twin]]), what),
            )

    def _warn_of_markup(self, names: Collection[str]) -> None:
        for name in filter(_MARKUP.search, names):
            if (bare := _MARKUP.sub("", name).strip()) and bare in names:
                log.warning(
                    "%s: in column %s, %s and %s count as two categories",
                    *(self._frame.source, quoted(self.name), quoted(name), quoted(bare)),
                )
                return

    def _label(self, cell: str) -> str:
        if cell in self._column.declared.exact:
            return cell
        number = numbers.read_number(cell, self._decimal, self._reading.missing)
        is_plain = re.fullmatch(NUMBER, cell) and float(cell) == number
        return cell if is_plain or number is None or not math.isfinite(number) else f"{number:.15g}"

    def _category(self, cell: str) -> str:
        folded = fold(cell)
        if folded in self._reading.missing:
            return ""
        if self._missing_values and numbers.read_number(cell, ".") in self._missing_values:
            return ""
        if cell in self._known:
            return cell
        if folded not in self._known and not self._reading.is_early:
            folded = plain(folded)
        if folded in numbers.MISSING_TEXT or folded in self._reading.missing:
            return ""
        return re.sub(r"(?<=^\d)\.0+$|(?<=\d\d)\.0+$", "", folded)  # pandas writes 3 as 3.0

    @cached_property
    def _text(self) -> str:
        return self._column.text()

    @cached_property
    def _cells(self) -> list[str]:
        return self._text.split("\n")

    @cached_property
    def _counts(self) -> Counter[str]:
        return Counter(self._cells)

    @cached_property
    def _plain(self) -> Vector | None:
        if (parsed := self._column.numbers) is not None:
            return parsed
        missing = [word for word in self._reading.missing if word in self._text.casefold()]
        return None if missing else numbers.read_plain_numbers(self._text, self._decimal_of_text)

    @cached_property
    def _measured(self) -> dict[str, units.Measured]:
        """By cell. Empty unless most of those that are no plain numbers are measurements."""
        if self._reading.is_literal:
            return {}
        missing = self._reading.missing
        texts = [cell for cell in self._counts if numbers.is_text(cell, missing)]
        if not texts or not any(map(units.split_unit, texts[:20])):
            return {}
        found = {cell: parts for cell in texts if (parts := units.split_unit(cell))}
        is_usual = 2 * sum(self._counts[cell] for cell in found) > self._counts.total() - sum(
            count for cell, count in self._counts.items() if not self._category(cell)
        )
        has_one_key = len({parts.key for parts in found.values()} - {""}) <= 1
        is_timed = any(times.OTHER_TIMESTAMP.fullmatch(fold(cell)) for cell in texts[:20])
        is_measured = is_usual and has_one_key and not is_timed
        return found if is_measured and units.are_measurements([*found.values()]) else {}

    @cached_property
    def _parsed(self) -> dict[str, float | None]:
        bare = {cell: parts.number for cell, parts in self._measured.items()}
        decimal, missing = self._decimal, self._reading.missing
        return {c: numbers.read_number(bare.get(c, c), decimal, missing) for c in self._counts}

    @cached_property
    def _decimal(self) -> str:
        if bare := "\n".join(parts.number for parts in self._measured.values()):
            return self._decimal_in(bare)
        return self._decimal_of_text

    @cached_property
    def _decimal_of_text(self) -> str:
        return self._decimal_in(self._text)

    def _decimal_in(self, text: str) -> str:
        if self._reading.decimal:
            return self._reading.decimal
        for marks in (numbers.proven_marks(text), self._frame.marks):
            if len(marks) == 1:
                return next(iter(marks))
        # Semicolons are the delimiter of the countries that write 1.234 for 1234.
        for mark in ".," if self._frame.delimiter == ";" else ",":
            if match := numbers.ambiguous_cell(text, mark):
                cells = (c for c, parts in self._measured.items() if parts.number == match[0])
                self._refuse(
                    next(cells, match[0]),
                    f"is ambiguous: '{mark}' may start a fraction or separate thousands; "
                    'set problem.decimal to "." or ","',
                )
        return "."

    def _checked(self, values: Vector) -> Vector:
        if self._missing_values:
            values = np.where(np.isin(values, self._missing_values), np.nan, values)
        if len(beyond := np.flatnonzero(np.abs(values) > MAX_MAGNITUDE)):
            self._refuse(self._cells[beyond[0]], f"is beyond the limit of ±{MAX_MAGNITUDE:g}")
        return values

    def _refuse(self, cell: str, why: str) -> NoReturn:
        place = self._frame.place(self._cells.index(cell))
        raise BadInput(f"{place}: {quoted(cell)} in column {quoted(self.name)} {why}")
