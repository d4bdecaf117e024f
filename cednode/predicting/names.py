"""Which of a row's cells belongs to which of a model's columns."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from operator import itemgetter
from typing import Any

import numpy as np

from cednode.errors import listing, quoted
from cednode.problems.layout import Layout
from cednode.problems.readers.header import column_names
from cednode.problems.readers.sheet import Sheet, trimmed
from cednode.problems.spec import Reading
from cednode.problems.table import fold, plain

_DEEPEST = 20  # as in a JSON file
_READING, _NO_LINES = Reading(), np.zeros(0, np.intp)


class BadRow(Exception):
    """Its message follows the row's number."""


@dataclass(frozen=True)
class Match:
    pick: Callable[[Sequence[Any]], Sequence[Any]]  # from a row's cells, those of the fields
    absent: list[str]  # the fields that it lacks, for which `pick` gives an empty cell
    strangers: list[str]  # its names that the training data did not have

    def describe_lack(self) -> str:
        """Names the likeliest misspelling too."""
        lack = f"there is no column {listing(map(quoted, self.absent))}"
        for name in self.absent[:8]:
            if near := get_close_matches(name, [each[:100] for each in self.strangers[:100]], 1):
                return f"{lack}; is {quoted(near[0])} meant to be {quoted(name)}?"
        others = f", but {listing(map(quoted, self.strangers), 3)}" * bool(self.strangers)
        return lack + others


class Names:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._fields = [field.name for field in layout.fields or ()]
        self._in_training = {*layout.in_file, *self._fields}
        self._last: tuple[tuple[str, ...], Match] = tuple(self._fields), self._match(self._fields)
        without_label = [name for name in layout.in_file if name != layout.label]
        orders = (self._fields, without_label, layout.in_file)
        self._by_width = {len(order): self._match(order) for order in orders}

    def by_position(self, width: int) -> Match:
        """As in a file without a header: with the label or without, or only those in use."""
        if width not in self._by_width:
            raise BadRow(
                f"it has {width:,} cells, and the model takes {len(self._fields):,}: "
                f"{listing(map(quoted, self._fields))}"
            )
        return self._by_width[width]

    def by_name(self, keys: tuple[Any, ...]) -> Match:
        """The rows of one caller mostly have the same keys."""
        last_keys, match = self._last  # in one go, since threads may share a model
        if keys != last_keys:
            spelled = [trimmed(str(key)) for key in keys]
            header = Sheet("", "", (0, spelled), _NO_LINES, [])
            names = column_names(header, True, _READING, self._layout) if keys else []
            for key, name in zip(spelled, names, strict=True):
                if name not in self._in_training and plain(fold(key)) in self._fields:
                    raise BadRow(f"it has column {quoted(key)} twice")
            self._last = keys, (match := self._match(names))
        return match

    def of_record(self, record: Mapping[Any, Any]) -> tuple[Match, Sequence[Any]]:
        """Also its cells. Nested keys are joined, as in `air.temp`."""
        match = self.by_name(tuple(record))
        if match.absent and any(map(_is_nested, record.values())):
            record = dict(_flat(record, "", 0))
            match = self.by_name(tuple(record))
        return match, match.pick(tuple(record.values()))

    def _match(self, names: Sequence[str]) -> Match:
        place = {name: at for at, name in enumerate(names)}
        places = [place.get(name, -1) for name in self._fields]
        absent = [name for name in self._fields if name not in place]
        strangers = [name for name in names if name not in self._in_training]
        if absent or len(places) == 1:
            return Match(
                lambda cells: [cells[p] if p >= 0 else "" for p in places], absent, strangers
            )
        return Match(itemgetter(*places), absent, strangers)


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _is_nested(value: Any) -> bool:
    return isinstance(value, Mapping) or is_list(value)


def _flat(value: Any, prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    if depth == _DEEPEST:
        raise BadRow(f"it is nested over {_DEEPEST} deep")
    for key, part in value.items() if isinstance(value, Mapping) else enumerate(value):
        if _is_nested(part):
            yield from _flat(part, f"{prefix}{key}.", depth + 1)
        else:
            yield f"{prefix}{key}", part
