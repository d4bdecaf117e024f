"""ARFF, as Weka and OpenML write it: declared attributes, then dense or sparse rows."""

import logging
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from cednode.errors import BadInput, listing, quoted
from cednode.problems.readers.lines import Lines
from cednode.problems.readers.numbers import MISSING_TEXT
from cednode.problems.readers.sheet import Declared, Grid, Row, Sheet, on_one_line
from cednode.problems.spec import Reading
from cednode.problems.table import class_key, fold, plain

log = logging.getLogger(__name__)

_QUOTED = r"""'(?>[^'\\]|\\.)*+'|"(?>[^"\\]|\\.)*+\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\S.*)", re.IGNORECASE)
_CELL = re.compile(rf"\s*+((?:\d++\s++)?(?:{_QUOTED})|[^,]*+)\s*+,")
# A quote counts only where a cell or a name starts, unlike that of O'Brien.
_QUOTE_OR_COMMENT = re.compile(rf"((?<![^\s,{{])(?:{_QUOTED}))|(?<![^\s'\"}}])%.*")
_TYPES = ("numeric", "real", "integer", "string", "date", "{")


def read_arff(lines: Lines, reading: Reading) -> Sheet:
    names: list[str] = []
    nominal: dict[int, list[str]] = {}
    for text in _filled(lines, reading):
        if text.lower().startswith("@data"):
            break
        if text.lower().startswith(("@relation", "@input", "@output")):
            continue
        if not (match := _ATTRIBUTE.match(text)) or not match[2].lower().startswith(_TYPES):
            raise BadInput(
                f"{lines.source}:{lines.number}: {quoted(text)} declares no attribute that is "
                "numeric, nominal, a string or a date"
            )
        if match[2].startswith("{"):
            nominal[len(names)] = list(map(_unquoted, _cells(match[2].strip("{}"))))
        names.append(_unquoted(match[1]))
    header = lines.number, names
    # What a sparse row leaves out is the first of the declared values.
    zeros = [nominal.get(place, ["0"])[0] for place in range(len(names))]
    grid, rows = Grid(lines.source, len(names)), _rows(lines, zeros, reading)
    while piece := list(islice(rows, grid.rows_in_piece)):
        grid.add(piece)
    numbers, columns = grid.finish()
    for place, values in nominal.items():
        if others := set(columns[place].split("\n")) - {*values, "?", ""}:
            log.warning(
                "%s: attribute %s has values that it does not declare: %s",
                *(lines.source, quoted(names[place]), listing(map(quoted, sorted(others)), 3)),
            )
    declared = {
        place: Declared(True, frozenset() if reading.is_early else exact_values(values))
        for place, values in nominal.items()
    }
    return Sheet(lines.source, "ARFF", header, numbers, columns, declared=declared)


def exact_values(values: list[str]) -> frozenset[str]:
    """Those that a CSV file could not hold, since they would be missing or merge."""
    keys = {value: class_key(plain(fold(value))) for value in values if value not in ("", "?")}
    counts = Counter(keys.values())
    return frozenset(v for v, key in keys.items() if counts[key] > 1 or key[1] in MISSING_TEXT)


def _filled(lines: Lines, reading: Reading) -> Iterator[str]:
    for line in lines:
        keeps_comment = reading.is_early and re.match("[^%]*['\"]", line)
        if "%" in line and not keeps_comment:
            line = _QUOTE_OR_COMMENT.sub(r"\1", line)
        if text := line.strip():
            yield text


def _rows(lines: Lines, zeros: list[str], reading: Reading) -> Iterator[Row]:
    for text in _filled(lines, reading):
        place = f"{lines.source}:{lines.number}"
        if re.search(r",\s*\{[^{},]*\}$", text):
            raise BadInput(f"{place}: this row has a weight, and those are not read")
        if text.startswith("{") and text.endswith("}"):
            cells = _sparse(text[1:-1], zeros, place)
        else:
            cells = [] if text.startswith("{") else _cells(text) if "," in text else text.split()
        while len(cells) > len(zeros) and not cells[-1]:
            cells.pop()
        if len(cells) == len(zeros):
            yield lines.number, list(map(_unquoted, cells))
        elif len(cells) < len(zeros) and lines.is_at_end:
            lines.skip_torn(lines.number, text)
        else:
            raise BadInput(f"{place}: this row has {len(cells)} cells, for {len(zeros)} attributes")


def _sparse(text: str, zeros: list[str], place: str) -> list[str]:
    cells = zeros.copy()
    for entry in filter(None, _cells(text)):
        match = re.fullmatch(r"([0-9]{1,9})\s+(.+)", entry)
        if not match or int(match[1]) >= len(cells):
            raise BadInput(f"{place}: {quoted(entry)} is not an attribute's index and a value")
        cells[int(match[1])] = match[2]
    return cells


def _cells(text: str) -> list[str]:
    return [cell.strip() for cell in _CELL.findall(f"{text},")]


def _unquoted(cell: str) -> str:
    is_quoted = len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "'\""
    return on_one_line(re.sub(r"\\(.)", r"\1", cell[1:-1])) if is_quoted else cell
