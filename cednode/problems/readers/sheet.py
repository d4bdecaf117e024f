"""The grid of a CSV file: its delimiter, and which of its lines are rows of the table."""

import csv
import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from cednode.errors import BadInput, listing, quoted

log = logging.getLogger(__name__)

# In order of preference: a file with semicolons and decimal commas splits evenly at both.
DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
MAX_COLUMNS = 100_000

_PIECE_CELLS = 1 << 16
_LOOKS_NUMERIC = re.compile(r"[-+−]?[0-9.,]*[0-9][0-9.,]*(?:[eE][-+]?[0-9]+)?")

_Row = tuple[int, list[str]]  # line number, cells


@dataclass
class Sheet:
    source: str
    delimiter: str
    first: _Row  # a header or not; a header without a name for R's row names gets an empty one
    lines: list[int]  # of the other rows
    # Each column of those rows, with "\n" between cells: a string a cell would take tenfold memory.
    columns: list[str]


def read_sheet(
    lines: Iterable[str], sample: list[str], source: str, delimiter: str | None
) -> Sheet:
    if sample and (declared := re.fullmatch(r'"?sep=(.)"?[,;]*\n?', sample[0], re.IGNORECASE)):
        delimiter = delimiter or declared[1]
        lines, sample = _without_first(lines), list(_without_first(sample))
    delimiter = delimiter or max(DELIMITERS, key=lambda d: _evenness(sample, d, source)[0])
    width = _evenness(sample, delimiter, source)[1]
    if width > MAX_COLUMNS:
        raise BadInput(f"{source}: {width:,} columns are over the limit of {MAX_COLUMNS:,}")

    skipped: list[_Row] = []
    rows = _table_rows(_rows(lines, delimiter, source), width, skipped, source)
    if (first := next(rows, None)) is None:
        raise BadInput(f"{source}: the file has no rows")
    numbers: list[int] = []
    pieces: list[list[str]] = [[] for _ in range(width)]
    while piece := list(islice(rows, 1 + _PIECE_CELLS // width)):
        numbers += [number for number, _ in piece]
        for column, cells in zip(pieces, zip(*(row for _, row in piece), strict=True), strict=True):
            column.append("\n".join(cells))
    if skipped:
        log.warning(
            "%s: skipping %s, outside the table: %s",
            source,
            f"line {listing(number for number, _ in skipped)}",
            quoted(" ".join(skipped[0][1]).strip()),
        )
    return Sheet(source, delimiter, first, numbers, ["\n".join(column) for column in pieces])


def _without_first(lines: Iterable[str]) -> Iterator[str]:
    return ("\n" if number == 0 else line for number, line in enumerate(lines))


def _rows(lines: Iterable[str], delimiter: str, source: str) -> Iterator[_Row]:
    """The rows that are not empty, with their cells trimmed and on one line."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    ended = 0
    try:
        for row in reader:
            number, ended = ended + 1, reader.line_num
            cells = [cell.strip(" \t\n\xa0\u200b\ufeff\x1a") for cell in row]
            if ended > number or "\n" in "".join(row[-1:]):
                swallowed = [line for cell in cells for line in cell.split("\n")[1:]]
                if any(line.count(delimiter) >= len(row) - 1 > 0 for line in swallowed[1:]):
                    raise BadInput(f"{source}:{number}: a quote opens here and swallows other rows")
                cells = [cell.replace("\n", " ") for cell in cells]
            if any(cells):
                yield number, cells
    except csv.Error as error:
        raise BadInput(f"{source}:{ended + 1}: {error}; is a quote left open?") from None


def _evenness(sample: list[str], delimiter: str, source: str) -> tuple[float, int]:
    """The share of rows that a delimiter splits into the commonest number of cells, and that."""
    widths: Counter[int] = Counter()
    try:
        for _, cells in _rows(sample, delimiter, source):
            widths[len(cells)] += not cells[0].startswith("#")
    except BadInput:
        pass  # the real reading reports it, if this is the delimiter
    count, width = max(
        ((count, width) for width, count in widths.items() if width > 1), default=(0, 1)
    )
    # Most rows are enough. Beyond that, a title or a short header must not tip the choice.
    return min(0.6, count / max(1, widths.total())), width


def _table_rows(
    rows: Iterator[_Row], width: int, skipped: list[_Row], source: str
) -> Iterator[_Row]:
    """Passes on the rows of the table, and puts titles, comments and footnotes in `skipped`."""
    started = False
    short_header: _Row | None = None
    footnote: _Row | None = None
    for number, cells in rows:
        while len(cells) > width and not cells[-1]:
            cells.pop()
        if started and len(cells) == width and cells[-1] and not footnote:
            yield number, cells
            continue
        has_number = any(_LOOKS_NUMERIC.fullmatch(cell) for cell in cells)
        lone_text = width > 1 and not has_number and not any(cells[1:])
        if cells[0].startswith("#") and (len(cells) != width or lone_text):
            skipped.append((number, cells))
        elif len(cells) == width and not (lone_text and (not started or footnote or width > 2)):
            if footnote:
                raise _ragged(footnote, width, source)
            if short_header and has_number:
                skipped.remove(short_header)
                yield short_header[0], ["", *short_header[1]]
            started, short_header = True, None
            yield number, cells
        elif lone_text or not (started or has_number):
            skipped.append((number, cells))
            if started:
                footnote = footnote or (number, cells)
            elif len(cells) == width - 1 and not lone_text:
                short_header = (number, cells)
        else:
            raise _ragged((number, cells), width, source)


def _ragged(row: _Row, width: int, source: str) -> BadInput:
    number, cells = row
    found = len(cells) if len(cells) != width else 1
    return BadInput(
        f"{source}:{number}: this row has {found} cells, and the others have {width}: "
        f"{quoted(' | '.join(cells))}"
    )
