"""Whether the first row of a CSV file names its columns, and what they are called."""

import logging
import math
import re
from collections import Counter
from itertools import pairwise

from cednode.errors import BadInput, quoted
from cednode.problems.layout import Layout
from cednode.problems.readers.numbers import is_text, read_number
from cednode.problems.readers.sheet import Sheet
from cednode.problems.readers.units import has_known_unit
from cednode.problems.spec import Reading
from cednode.problems.table import fold, plain

log = logging.getLogger(__name__)

_SAMPLE = 200
_YEAR = re.compile("(19|20)[0-9][0-9]")


def has_header(sheet: Sheet, reading: Reading, layout: Layout | None) -> bool:
    if not sheet.delimiter:
        return True
    if reading.header is not None:
        return bool(reading.header)
    line, cells = sheet.first
    names = _names(cells)
    known = known_names(reading, layout)
    if any(name in known for name in spelled_names(cells)):
        return True
    categories = {c for field in (layout and layout.fields) or () for c in field.categories or ()}
    if any(name in categories and is_worded(name) for name in names):
        return False
    if not len(sheet.lines):
        return all(map(is_worded, names)) and not layout
    # pandas numbers the columns that have no names
    numbered = [name for name in names if name.isdecimal()]
    if len(numbered) >= max(3, len(names) - 2) and numbered == list(map(str, range(len(numbered)))):
        log.warning(
            "%s:%d: taking 0, 1, 2, ... for a header; set problem.header if it is a row",
            sheet.source,
            line,
        )
        return True

    years = [place for place, name in enumerate(names) if _YEAR.fullmatch(name)]
    rising = len(years) > 1 and all(names[a] < names[b] for a, b in pairwise(years))
    if rising and all(place in years or is_worded(name) for place, name in enumerate(names)):
        below = [cell for place in years for cell in sheet.columns[place].split("\n", 20)[:20]]
        if 4 * sum(bool(_YEAR.fullmatch(cell)) for cell in below) < len(below):
            log.warning(
                "%s:%d: taking these years for a header; problem.header decides", sheet.source, line
            )
            return True

    # Over each column, the first cell is either like the cells below or not.
    text_over_numbers = number_over_numbers = repeated = unique = 0
    for name, column in zip(names, sheet.columns, strict=True):
        below = [cell for cell in column.split("\n", _SAMPLE)[:_SAMPLE] if is_present(cell)]
        if not below or not is_present(name, reading):
            continue
        if 2 * sum(map(is_worded, below)) <= len(below):
            text_over_numbers += is_worded(name)
            number_over_numbers += not is_worded(name)
        elif f"\n{name}\n" in f"\n{column.casefold()}\n":
            repeated += 1
        elif 2 * len(set(below)) <= len(below):
            unique += 1
    if text_over_numbers > number_over_numbers:
        return True
    if not text_over_numbers and number_over_numbers + repeated >= unique:
        return False
    if not number_over_numbers and not repeated:
        return True
    raise BadInput(
        f"{sheet.source}:{line}: {quoted(' | '.join(cells))} could be a header or a row with a "
        "mistake; set problem.header to true or false, or to the header's line"
    )


def known_names(reading: Reading, layout: Layout | None) -> set[str]:
    """Those that the job or the model gives to columns."""
    given = [reading.label or "", *reading.columns, *reading.ignore, *reading.categorical]
    names = (*given, *(layout.in_file if layout else ()))
    return {plain(fold(name)) for name in names if is_worded(name)}


def spelled_names(cells: list[str]) -> list[str]:
    return list(map(plain, _names(cells)))


def column_names(sheet: Sheet, header: bool, reading: Reading, layout: Layout | None) -> list[str]:
    """Folded and distinct. A column without a name is called by its position."""
    cells = sheet.first[1]
    names = _names(cells) if header else [""] * len(cells)
    if not reading.is_early:
        in_model = {plain(name): name for name in (layout.in_file if layout else ())}
        names = [in_model.get(plain(name), plain(name)) for name in names]
    seen: Counter[str] = Counter()
    distinct: dict[str, None] = {}
    for place, name in enumerate(names):
        name = numbered = name or ("unnamed: 0" if header and not place else f"column {place}")
        while numbered in distinct:
            seen[name] += 1
            numbered = f"{name}.{seen[name]}"
        distinct[numbered] = None
    return list(distinct)


def _names(cells: list[str]) -> list[str]:
    first = cells[0].removeprefix("#").strip() or cells[0]  # as numpy.savetxt marks a header
    return [fold(cell) for cell in (first, *cells[1:])]


def is_worded(cell: str) -> bool:
    return is_text(cell) and not has_known_unit(cell)


def is_present(cell: str, reading: Reading | None = None) -> bool:
    number = read_number(cell, ".", reading.missing if reading else ())
    return number is None or not math.isnan(number)
