"""The grid of a CSV file: its delimiter, and which of its lines are rows of the table."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

from cednode.errors import BadInput, quoted
from cednode.problems.readers.bulk import BulkGrid
from cednode.problems.readers.lines import Lines
from cednode.problems.readers.sheet import Row, Sheet, trimmed
from cednode.problems.spec import Reading
from cednode.problems.table import fold

# In order of preference: a file with semicolons and decimal commas splits evenly at both.
DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
HEAD_ROWS = 1000  # they show which columns can be parsed in bulk

_LOOKS_NUMERIC = re.compile(r"[-+−]?[0-9.,]*[0-9][0-9.,]*(?:[eE][-+]?[0-9]+)?")


def read_delimited(lines: Lines, reading: Reading, in_bulk: bool) -> Sheet:
    source, sample, delimiter = lines.source, lines.sample, reading.delimiter
    if sample and (declared := re.fullmatch(r'"?sep=(.)"?[,;]*\n?', sample[0], re.IGNORECASE)):
        delimiter, sample = delimiter or declared[1], sample[1:]
        next(lines)
    if has_ends := delimiter != ";" and _end_with_semicolons(sample):
        sample = list(_without_ends(sample))
    delimiter = delimiter or max(DELIMITERS, key=lambda d: _evenness(sample, d, source)[0])
    width = _evenness(sample, delimiter, source)[1]
    grid = BulkGrid(source, width, delimiter, [*map(fold, reading.missing)])

    split = _rows(
        _without_ends(lines) if has_ends else lines, delimiter, source, lambda: lines.number
    )
    rows = _table_rows(split, width, lines)
    if (first := next(rows, None)) is None:
        raise BadInput(f"{source}: the file has no rows")
    grid.add(list(islice(rows, HEAD_ROWS)))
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
    """The rows that are not empty, with their cells trimmed and on one line."""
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
            if any(cells):
                yield number, cells
    except csv.Error as error:
        number = last_line() - (reader.line_num - before - 1)
        raise BadInput(f"{source}:{number}: {error}; is a quote left open?") from None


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


def _table_rows(rows: Iterator[Row], width: int, lines: Lines) -> Iterator[Row]:
    """Passes on the rows of the table, and skips titles, comments, footnotes and a torn end."""
    skipped: list[Row] = []
    started = False
    short_header: Row | None = None
    footnote: Row | None = None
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
                raise _ragged(footnote, width, lines.source)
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
        elif started and len(cells) < width and lines.is_at_end:
            lines.skip_torn(number, " ".join(cells))
        else:
            raise _ragged((number, cells), width, lines.source)
    for number, cells in skipped:
        lines.skip(number, " ".join(cells), "outside the table")


def _ragged(row: Row, width: int, source: str) -> BadInput:
    number, cells = row
    found = len(cells) if len(cells) != width else 1
    return BadInput(
        f"{source}:{number}: this row has {found} cells, and the others have {width}: "
        f"{quoted(' | '.join(cells))}"
    )
