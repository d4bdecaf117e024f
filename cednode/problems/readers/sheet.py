"""A grid of cells, before anything is known of what its columns mean."""

from array import array
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from cednode.errors import BadInput
from cednode.vectors import Indices, Vector

MAX_COLUMNS = 100_000

Row = tuple[int, list[str]]  # line number, cells

_PIECE_CELLS = 1 << 16


class NoRows(BadInput):
    """Among several files, such a one is skipped."""


@dataclass(frozen=True)
class Declared:
    """What a file itself says of a column."""

    is_categorical: bool = False
    exact: frozenset[str] = frozenset()  # values to take as spelled, such as NA, or a beside A
    unreadable: str = ""  # why it has no cells


@dataclass
class Sheet:
    source: str
    form: str  # in words
    first: Row  # a header or not; a header without a name for R's row names gets an empty one
    lines: Indices  # of the other rows
    # Each column of those rows, with "\n" between cells: a string a cell would take tenfold memory.
    columns: list[str]
    delimiter: str = ""  # without one, the format itself names the columns
    declared: dict[int, Declared] = field(default_factory=dict)  # by place
    skipped: Sequence[int] = ()  # the lines that may have been rows
    # By place, those that are numbers already. Of them, `columns` has only the first cells.
    numbers: dict[int, Vector] = field(default_factory=dict)
    as_text: Callable[[], "Sheet"] | None = None  # the same sheet with no `numbers`


class Grid:
    """Collects rows, and keeps them by column."""

    def __init__(self, source: str, width: int) -> None:
        if width > MAX_COLUMNS:
            raise BadInput(f"{source}: {width:,} columns are over the limit of {MAX_COLUMNS:,}")
        self.lines = array("q")
        self.pieces: list[list[str]] = [[] for _ in range(width)]
        self.rows_in_piece = 1 + _PIECE_CELLS // max(1, width)

    def add(self, rows: Sequence[Row]) -> None:
        self.lines.extend(number for number, _ in rows)
        for place, cells in enumerate(zip(*(row for _, row in rows), strict=True)):
            self.add_cells(place, cells)

    def add_cells(self, place: int, cells: Iterable[str]) -> None:
        self.pieces[place].append("\n".join(cells))

    def finish(self) -> tuple[Indices, list[str]]:
        """A sheet's `lines` and `columns`."""
        columns = ["\n".join(self.pieces.pop()) for _ in range(len(self.pieces))]
        return np.frombuffer(self.lines, np.int64), columns[::-1]


def trimmed(cell: str) -> str:
    return cell.strip(" \t\n\xa0\u200b\ufeff\x1a")


def on_one_line(cell: str) -> str:
    return trimmed(cell).replace("\n", " ")
