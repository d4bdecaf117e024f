"""JSON Lines, and a table in one JSON document as pandas or an API would write it."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

from cednode.errors import BadInput, quoted
from cednode.problems.readers.lines import Lines
from cednode.problems.readers.sheet import MAX_COLUMNS, Grid, NoRows, Sheet, on_one_line

# After what a logger may have put first, such as a time or a topic
RECORD = re.compile(r'([^{\["]*+)(\{\s*".*\}),?\s*')
_OTHER_ROW = re.compile(r"\[.*\],?|\{\}|null")
# A comment or a Markdown fence; no line of JSON starts so
ASIDE = re.compile(r"\s*(?:#|//|/\*.*\*/\s*$|```)")

_DEEPEST = 20
_MOST_CELLS_A_VALUE = 200  # beyond, the keys are data, and the table would be nearly empty
_PIECE = 2000  # records

# Numbers keep their spelling, which class labels need.
_decode = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).decode


def read_records(lines: Lines) -> Sheet:
    if _is_document(lines.sample):
        return sheet_of_records(_of_document(lines), lines.source, "JSON")
    return sheet_of_records(_of_lines(lines), lines.source, "JSON Lines")


def record_in(line: str) -> Any:
    """Raises ValueError or RecursionError unless it is JSON."""
    text = line.strip().removesuffix(",")
    prefix, text = match.groups() if (match := RECORD.fullmatch(text)) else ("", text)
    record = _decode(text) or {}
    return {"prefix": prefix} | record if prefix else record


def sheet_of_records(values: Iterable[tuple[int, Any]], source: str, form: str) -> Sheet:
    """The last key of the first record stays last, since that is the label by default."""
    records = ((number, dict(_flat(value, "", source))) for number, value in values)
    grid, places, filled, last = Grid(source, 0), dict[str, int](), 0, ""
    while piece := list(islice(records, _PIECE)):
        last = last or next(reversed(piece[0][1]), "")
        filled += sum(len(cells) for _, cells in piece)
        new = dict.fromkeys(name for _, cells in piece for name in cells if name not in places)
        width, rows = len(places) + len(new), len(grid.lines) + len(piece)
        if width > MAX_COLUMNS or width * rows > max(10**6, _MOST_CELLS_A_VALUE * filled):
            raise BadInput(
                f"{source}: its records have {width:,} different keys, so it is no table"
            )
        for name in new:
            places[name] = len(places)
            grid.pieces.append(["\n" * (len(grid.lines) - 1)] if grid.lines else [])
        grid.lines.extend(number for number, _ in piece)
        for name, place in places.items():
            grid.add_cells(place, [cells.get(name, "") for _, cells in piece])
    if not places:
        raise NoRows(f"{source}: the file has no rows")
    numbers, columns = grid.finish()
    names = sorted(places, key=lambda name: name == last)
    return Sheet(source, form, (0, names), numbers, [columns[places[name]] for name in names])


def _is_document(sample: list[str]) -> bool:
    filled = [line.strip() for line in sample if line.strip() and not ASIDE.match(line)]
    whole = sum(bool(RECORD.fullmatch(line) or _OTHER_ROW.fullmatch(line)) for line in filled)
    return len(filled) < 2 or 2 * whole < len(filled) or filled[0][-1] in "[{"


def _without_asides(lines: Lines) -> Iterator[str]:
    for line in lines:
        if is_aside := ASIDE.match(line):
            lines.skip(lines.number, line, "outside the table")
        yield "\n" if is_aside else line


def _of_lines(lines: Lines) -> Iterator[tuple[int, Any]]:
    started = False
    for line in _without_asides(lines):
        if not (text := line.strip().removesuffix(",")):
            continue
        text = match[2] if (match := RECORD.fullmatch(text)) else text
        if not (started or text[0] in "{[" or text == "null"):
            lines.skip(lines.number, line, "outside the table")
            continue
        try:
            record, started = record_in(line), True
            yield lines.number, record
        except (ValueError, RecursionError) as error:
            if text.count("{") == text.count("}") > 0 or not (started and lines.is_at_end):
                raise _not_json(lines.source, lines.number, error, text) from None
            lines.skip_torn(lines.number, text)


def _of_document(lines: Lines) -> Iterator[tuple[int, Any]]:
    """Its rows are counted in place of lines."""
    text = "".join(_without_asides(lines))
    try:
        document = _decode(text)
    except (ValueError, RecursionError) as error:
        number = getattr(error, "lineno", 1)
        raise _not_json(lines.source, number, error, text.split("\n")[number - 1]) from None
    return enumerate(_rows_in(document), start=1)


def _rows_in(document: Any) -> Iterable[Any]:
    if not isinstance(document, dict):
        return _with_nulls(document) if _are_rows(document, dict | list) else [document]
    parts = list(document.values())
    names, rows = document.get("columns", []), document.get("data", [])
    if _are(names, str) and _are(rows, list) and {len(row) for row in rows} == {len(names)}:
        return [dict(zip(names, row, strict=True)) for row in rows]
    if len(tables := [part for part in parts if _are_rows(part, dict)]) == 1:
        return _with_nulls(tables[0])
    if _are(parts, list) and len({len(part) for part in parts}) == 1:
        return [dict(zip(document, row, strict=True)) for row in zip(*parts, strict=True)]
    if _are(parts, dict) and all(map(str.isdecimal, document)):
        return parts
    if _are(parts, dict) and all(part.keys() == parts[0].keys() for part in parts):
        return [{name: part[row] for name, part in document.items()} for row in parts[0]]
    return [document]


def _are_rows(values: Any, kind: Any) -> Any:
    return isinstance(values, list) and _are([row for row in values if row is not None], kind)


def _with_nulls(rows: list[Any]) -> list[Any]:
    return [{} if row is None else row for row in rows]


def _are(values: Any, kind: Any) -> Any:
    return isinstance(values, list) and values and all(isinstance(each, kind) for each in values)


def _flat(value: Any, name: str, source: str, depth: int = 0) -> Iterable[tuple[str, str]]:
    if isinstance(value, str):
        return [(name, on_one_line(value))]
    if not isinstance(value, dict | list):
        return [(name, "" if value is None else str(value).lower())]
    if depth == _DEEPEST:
        raise BadInput(f"{source}: a record is nested over {_DEEPEST} deep")
    if isinstance(value, list):
        value = {f"{place}" if name else f"column {place}": v for place, v in enumerate(value)}
    prefix = f"{name}." if name else ""
    return chain(*(_flat(v, prefix + key, source, depth + 1) for key, v in value.items()))


def _not_json(source: str, number: int, error: Exception, text: str) -> BadInput:
    cause = getattr(error, "msg", "it is nested too deep")
    return BadInput(f"{source}:{number}: not valid JSON ({cause}): {quoted(text.strip())}")
