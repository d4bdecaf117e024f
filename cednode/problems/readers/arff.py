"""ARFF, as Weka and OpenML write it: declared attributes, then dense or sparse rows."""

import re
from collections.abc import Iterator
from itertools import islice

from cednode.errors import BadInput, quoted
from cednode.problems.readers.lines import Lines
from cednode.problems.readers.sheet import Grid, Row, Sheet, on_one_line

_QUOTED = r"""'(?>[^'\\]|\\.)*+'|"(?>[^"\\]|\\.)*+\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\S.*)", re.IGNORECASE)
_CELL = re.compile(rf"\s*+((?:\d++\s++)?(?:{_QUOTED})|[^,]*+)\s*+,")
_TYPES = ("numeric", "real", "integer", "string", "date", "{")


def read_arff(lines: Lines) -> Sheet:
    names: list[str] = []
    zeros, nominal = [], []
    for text in _filled(lines):
        if text.lower().startswith("@data"):
            break
        if text.lower().startswith(("@relation", "@input", "@output")):
            continue
        if not (match := _ATTRIBUTE.match(text)) or not match[2].lower().startswith(_TYPES):
            raise BadInput(
                f"{lines.source}:{lines.number}: {quoted(text)} declares no attribute that is "
                "numeric, nominal, a string or a date"
            )
        if is_nominal := match[2].startswith("{"):
            nominal.append(len(names))
        names.append(_unquoted(match[1]))
        # What a sparse row leaves out is the first of the declared values.
        zeros.append(_unquoted(_cells(match[2].strip("{}"))[0]) if is_nominal else "0")
    grid, rows = Grid(lines.source, len(names)), _rows(lines, zeros)
    while piece := list(islice(rows, grid.rows_in_piece)):
        grid.add(piece)
    return Sheet(lines.source, "ARFF", (0, names), *grid.finish(), categorical=nominal)


def _filled(lines: Lines) -> Iterator[str]:
    return (text for line in lines if (text := line.strip()) and not text.startswith("%"))


def _rows(lines: Lines, zeros: list[str]) -> Iterator[Row]:
    for text in _filled(lines):
        place = f"{lines.source}:{lines.number}"
        if re.search(r",\s*\{[^{},]*\}$", text):
            raise BadInput(f"{place}: this row has a weight, and those are not read")
        if not re.search("['\"]", text):
            text = re.sub(r"\s%.*", "", text)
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
