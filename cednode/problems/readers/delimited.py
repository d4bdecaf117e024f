"""The grid of a CSV file: its delimiter, its width and its cells."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from operator import length_hint

from cednode.errors import BadInput, quoted
from cednode.problems.readers import preamble
from cednode.problems.readers.bulk import BulkGrid
from cednode.problems.readers.header import is_present, is_worded, known_names
from cednode.problems.readers.lines import Lines
from cednode.problems.readers.purpose import Purpose
from cednode.problems.readers.sheet import NoRows, Row, Sheet, trimmed
from cednode.problems.readers.sieve import Sieve, ragged
from cednode.problems.spec import Reading
from cednode.problems.table import fold

# In order of preference: a file with semicolons and decimal commas splits evenly at both.
DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
HEAD_ROWS = 1000  # they show which columns can be parsed in bulk


def read_delimited(lines: Lines, reading: Reading, purpose: Purpose, in_bulk: bool) -> Sheet:
    if reading.header_line:
        lines.start_at(reading.header_line)
    source, sample, delimiter = lines.source, lines.sample, reading.delimiter
    if sample and (declared := re.fullmatch(r'"?sep=(.)"?[,;]*\n?', sample[0], re.IGNORECASE)):
        delimiter, sample = delimiter or declared[1], sample[1:]
        next(lines)
    if has_ends := delimiter != ";" and _end_with_semicolons(sample):
        sample = list(_without_ends(sample))
    delimiter = delimiter or max(DELIMITERS, key=lambda d: _evenness(sample, d, source)[0])
    width = _evenness(sample, delimiter, source)[1]
    head = _filled_rows(sample, delimiter, source, lines.number)
    if not reading.is_early:
        width = preamble.width_without_ends(head, width)
    grid = BulkGrid(source, width, delimiter, [*map(fold, reading.missing)])

    split = _rows(
        _without_ends(lines) if has_ends else lines, delimiter, source, lambda: lines.number
    )
    sieve = Sieve(lines, width, reading, _sparse_row_test(head, purpose))
    rows = sieve.table_rows(split, _header(head, width, reading, purpose, source))
    if (first := next(rows, None)) is None:
        raise NoRows(f"{source}: the file has no rows")
    top = list(islice(rows, HEAD_ROWS))
    if len(first[1]) < width:
        if not reading.is_early:
            preamble.require_row_names(first, top, source)
        first = first[0], ["", *first[1]]
    grid.add(top)
    in_bulk = in_bulk and not has_ends and not lines.is_at_end and grid.choose_columns()
    piece: list[Row] = []
    for row in rows:
        piece.append(row)
        if len(piece) >= grid.rows_in_piece or (in_bulk and lines.is_between_pieces):
            grid.add(piece)
            piece = []
            if in_bulk:
                grid.add_clean_pieces(lines)
    grid.add(piece)
    form = f"CSV with {DELIMITERS.get(delimiter, quoted(delimiter))}"
    return Sheet(source, form, first, *grid.finish(), delimiter, numbers=grid.numbers)


def _header(
    head: list[Row], width: int, reading: Reading, purpose: Purpose, source: str
) -> Row | None:
    """None where the table simply starts with its first full row."""
    if not (line := reading.header_line):
        if reading.is_early or reading.header is False:
            return None
        return preamble.find_header(head, width, known_names(reading, purpose.layout))
    if not head or head[0][0] != line:
        raise BadInput(f"{source}:{line}: problem.header names this line, and nothing is on it")
    names = preamble.declared_names(cells := head[0][1]) or cells
    names = names[1:] if names[0] == "#" and len(names) > width else names
    if len(names) < width - 1 or any(names[width:]):
        raise ragged((line, names), width, source)
    return line, names


def _sparse_row_test(head: list[Row], purpose: Purpose) -> Callable[[str], bool]:
    """Tells by its first cell whether a row with no other is data, and not a note or a spacer."""
    if not purpose.predicts:
        return lambda _: False
    firsts = [cells[0] for _, cells in head[1:] if any(cells[1:]) and is_present(cells[0])]
    starts_with_text = 2 * sum(map(is_worded, firsts)) >= len(firsts)
    return lambda cell: not is_worded(cell) or (starts_with_text and not cell.startswith("#"))


def _end_with_semicolons(sample: list[str]) -> bool:
    """Whether they end the rows, and divide no cells."""
    rows = [line.strip() for line in sample if line.strip()]
    ended = [row for row in rows if row.endswith(";") and ";" not in row.rstrip(";")]
    return 2 * sum(bool(re.search(r"[,\t| ]", row)) for row in ended) > len(rows)


def _without_ends(lines: Iterable[str]) -> Iterator[str]:
    for line in lines:
        rows = line.rstrip().rstrip(";").split(";")
        # A lost line end leaves two rows on one line.
        are_rows = '"' not in line and all("," in row for row in rows)
        yield from (f"{row}\n" for row in (rows if are_rows else [";".join(rows)]))


def _rows(
    lines: Iterable[str], delimiter: str, source: str, last_line: Callable[[], int] = lambda: 0
) -> Iterator[Row]:
    """The rows, with their cells trimmed and on one line."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    before = 0
    try:
        for row in reader:
            more, before = reader.line_num - before - 1, reader.line_num
            number, cells = last_line() - more, list(map(trimmed, row))
            if more or "\n" in "".join(row[-1:]):
                swallowed = [line for cell in cells for line in cell.split("\n")[1:]]
                if any(line.count(delimiter) >= len(row) - 1 > 0 for line in swallowed[1:]):
                    raise BadInput(f"{source}:{number}: a quote opens here and swallows other rows")
                cells = [cell.replace("\n", " ") for cell in cells]
            yield number, cells or [""]
    except csv.Error as error:
        number = last_line() - (reader.line_num - before - 1)
        raise BadInput(f"{source}:{number}: {error}; is a quote left open?") from None


def _filled_rows(sample: list[str], delimiter: str, source: str, before: int = 0) -> list[Row]:
    lines, rows = iter(sample), list[Row]()
    with suppress(BadInput):  # the real reading reports it, if this is the delimiter
        for row in _rows(
            lines, delimiter, source, lambda: before + len(sample) - length_hint(lines)
        ):
            if any(row[1]):
                rows.append(row)
    return rows


def _evenness(sample: list[str], delimiter: str, source: str) -> tuple[float, int]:
    """The share of rows that a delimiter splits into the commonest number of cells, and that."""
    widths: Counter[int] = Counter()
    for _, cells in _filled_rows(sample, delimiter, source):
        widths[len(cells)] += not cells[0].startswith("#")
    count, width = max(
        ((count, width) for width, count in widths.items() if width > 1), default=(0, 1)
    )
    # Most rows are enough. Beyond that, a title or a short header must not tip the choice.
    return min(0.6, count / max(1, widths.total())), width
