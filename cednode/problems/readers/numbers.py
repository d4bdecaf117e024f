"""Numbers as spreadsheets write them: 1234.5, 1,234.5, 1.234,5, 1 234,5, −5, (5), $5, 5 %."""

import math
import re
from collections.abc import Collection

import numpy as np

from cednode.problems.table import NUMBER, fold
from cednode.vectors import Vector

MISSING_TEXT = frozenset({"", "?", "na", "n/a", "nan", "null", "#n/a", "<na>", "\\n"})
# In a column of text, these could well be real categories.
_MISSING_NUMBER = MISSING_TEXT | {"none", "-", "--", "–", "—", ".", "n.a.", "missing", "-nan"}

_CURRENCY = "$€£¥₹"
_GAPS = " \xa0\u202f\u2009'’"
_PLAIN = str.maketrans("−–０１２３４５６７８９．", "--0123456789.")
_OTHER = {".": ",", ",": "."}
_WRAPPED = re.compile(rf"([-+]?)\s*[{_CURRENCY}]?\s*([-+]?)(.*?)\s*([{_CURRENCY}%]?)")


def _in_a_cell(pattern: str) -> re.Pattern[str]:
    edge = rf"[-+−(){_CURRENCY}% \xa0]*+"
    return re.compile(rf"^{edge}(?:{pattern}){edge}$", re.MULTILINE)


def _thousands(mark: str) -> str:
    return rf"[1-9][0-9]{{0,2}}\{mark}[0-9]{{3}}"


_AMBIGUOUS = {mark: _in_a_cell(_thousands(mark)) for mark in ".,"}
_PROOF = {
    mark: _in_a_cell(
        rf"(?!{_thousands(mark)}(?![0-9eE]))[0-9{_OTHER[mark]}{_GAPS}]*+\{mark}[0-9]++"
        rf"(?:[eE][-+]?[0-9]++)?|[1-9][0-9]{{0,2}}(?:\{_OTHER[mark]}[0-9]{{3}}){{2}}"
    )
    for mark in ".,"
}
_GROUPED = {
    mark: re.compile(rf"[1-9][0-9]{{0,2}}(?>[{other}{_GAPS}][0-9]{{3}})++(?:\{mark}[0-9]*+)?")
    for mark, other in _OTHER.items()
}


def proven_marks(column: str) -> set[str]:
    """The decimal marks that some cell cannot be read without."""
    return {
        mark for mark in ".," if ("." in column or "," in column) and _PROOF[mark].search(column)
    }


def ambiguous_cell(column: str, mark: str) -> re.Match[str] | None:
    """The first cell like 1,234, where `mark` may separate thousands or start a fraction."""
    return _AMBIGUOUS[mark].search(column) if mark in column else None


def read_number(cell: str, decimal: str, missing: Collection[str] = ()) -> float | None:
    """NaN for a missing cell, and None for text."""
    if (folded := fold(cell)) in _MISSING_NUMBER or folded in missing:
        return math.nan
    if folded.lstrip("+-") in ("inf", "infinity"):
        return math.inf
    cell = cell.translate(_PLAIN)
    cell = f"-{cell[:-1]}" if cell.endswith("-") else cell
    owed = cell.startswith("(") and cell.endswith(")")
    if len(cell) > 100 or not (match := _WRAPPED.fullmatch(cell[1:-1] if owed else cell)):
        return None
    digits = match[3]
    if _GROUPED[decimal].fullmatch(digits):
        digits = re.sub(f"[{_OTHER[decimal]}{_GAPS}]", "", digits)
    text = "-" * owed + match[1] + match[2] + digits.replace(decimal, ".")
    if _OTHER[decimal] in digits or not re.fullmatch(NUMBER, text):
        return None
    return float(text) / (100 if match[4] == "%" else 1)


def is_text(cell: str, missing: Collection[str] = ()) -> bool:
    return read_number(cell, ".", missing) is None and read_number(cell, ",", missing) is None


def read_plain_numbers(column: str, decimal: str) -> Vector | None:
    """The fast way, for a column with nothing but plain numbers."""
    if re.search(rf"[^-+0-9eE\n{decimal}]", column):
        return None
    try:
        return np.array(column.replace(decimal, ".").split("\n"), np.float64)
    except ValueError:
        return None
