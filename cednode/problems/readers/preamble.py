"""Where the table starts in a CSV file, and how wide it is, as its first rows show."""

import logging
import re
from collections.abc import Collection, Sequence

from cednode.errors import BadInput
from cednode.problems.readers.header import is_present, is_worded, spelled_names
from cednode.problems.readers.sheet import Row
from cednode.problems.readers.times import names_a_time
from cednode.problems.readers.units import is_unit

log = logging.getLogger(__name__)

_FIELDS = re.compile(r"# ?(?:fields|columns)(?::\s*|$)", re.IGNORECASE)  # Zeek's, and W3C's
_ANNOTATIONS = ("#group", "#datatype", "#default")  # InfluxDB's
_LOOKED_AT = 20  # rows, for the types of the columns


def is_remark(cells: list[str]) -> bool:
    return cells[0].startswith("#") and is_present(cells[0])  # unlike #N/A


def is_annotation(cells: list[str]) -> bool:
    """A remark, even if it has as many cells as a row."""
    is_prose = cells[0].startswith("# ") and all(map(is_worded, filter(None, cells)))
    return is_prose or cells[0] in _ANNOTATIONS or declared_names(cells) is not None


def declared_names(cells: list[str]) -> list[str] | None:
    if not (match := _FIELDS.match(cells[0])):
        return None
    return [*filter(None, [cells[0][match.end() :]]), *cells[1:]]


def width_without_ends(rows: Sequence[Row], width: int) -> int:
    """Less than `width` if the rows end in delimiters that the header lacks."""
    table = [cells for _, cells in rows if not is_remark(cells)]
    used = max((_extent(cells) for cells in table if len(cells) == width), default=width)
    return max((len(c) for c in table if used <= len(c) < width and c[-1]), default=width)


def find_header(rows: Sequence[Row], width: int, known: Collection[str]) -> Row | None:
    """None unless the file, the `known` names or the rows above it single one out."""
    for number, cells in rows:
        if not is_remark(cells):
            break
        if (names := declared_names(cells)) and len(names) == width:
            return number, names
    full = [cells for _, cells in rows if _extent(cells) <= width <= len(cells)]
    body = [cells for cells in full[len(full) // 2 :] if not is_remark(cells)][:_LOOKED_AT]
    used = max(map(_extent, body), default=width)
    numeric = [place for place in range(used) if body and _holds_numbers(body, place)]

    def could_name(cells: list[str]) -> bool:
        if not used <= _extent(cells) <= width <= len(cells) or cells[0] in _ANNOTATIONS:
            return False
        return all(is_worded(cells[place]) for place in numeric if cells[place])

    # With spaces as the delimiter, the mark of a comment is a cell of its own.
    bare = [
        (n, cells[1:] if cells[0] == "#" and len(cells) > width else cells) for n, cells in rows
    ]
    matches = [(sum(name in known for name in spelled_names(row[1])), row) for row in bare]
    named = [(count, row) for count, row in matches if count and could_name(row[1])]
    if named and (best := max(named, key=lambda match: match[0]))[0] >= max(m for m, _ in matches):
        is_told_from_rows = any(best[1][1][place] for place in numeric) or best[0] > 1
        return best[1] if is_told_from_rows else None

    below_titles = (row for row in rows if not is_remark(row[1]) and _extent(row[1]) >= used)
    if (row := next(below_titles, None)) and could_name(row[1]):
        over_numbers = [row[1][place] for place in numeric if row[1][place]]
        are_names = (
            len(set(over_numbers)) == len(over_numbers) > 2 * sum(map(is_unit, over_numbers))
        )
        return row if are_names else None
    return None


def require_row_names(header: Row, rows: Sequence[Row], source: str) -> None:
    """R leaves their column without a name. Any other lack of one would shift all the columns."""
    line, names = header
    firsts = [cells[0] for _, cells in rows]
    is_last_used = 2 * sum(bool(cells[-1]) for _, cells in rows) >= len(rows)
    if not any(firsts) or (is_last_used and firsts[1:] == _counted_on(firsts)):
        return
    are_amounts = any(re.fullmatch(r"[-+]?\d*[.,]\d+", cell) for cell in firsts)
    has_own_name = names_a_time(names[0].lower()) and all(re.match(r"\d", c) for c in firsts)
    if len(set(firsts)) < len(firsts) or are_amounts or has_own_name or not is_last_used:
        raise BadInput(
            f"{source}:{line}: the header has {len(names)} names, and the rows have "
            f"{len(names) + 1} cells; add the name that is missing, or set problem.header to false"
        )
    log.warning(
        "%s:%d: the header lacks a name; taking the first column for the rows' names", source, line
    )


def _counted_on(cells: list[str]) -> list[str] | None:
    if cells[0] not in ("0", "1"):
        return None
    return [str(int(cells[0]) + step) for step in range(1, len(cells))]


def _holds_numbers(rows: Sequence[list[str]], place: int) -> bool:
    cells = [row[place] for row in rows if is_present(row[place])]
    return 2 * sum(map(is_worded, cells)) < len(cells)


def _extent(cells: list[str]) -> int:
    """Up to the last cell that is not empty."""
    return next((place for place in range(len(cells), 0, -1) if cells[place - 1]), 0)
