"""Numbers that a device has written with a unit or a key, as in 17.5°C or temp=17.5."""

import re
from collections.abc import Iterable
from typing import NamedTuple

_CELL = re.compile(
    r"(?P<key>[^\W\d][\w .-]{0,40}?(?:=|: ?) ?)?"
    r"(?P<number>[-+−]?[.,]?\d(?>[\d.,]|[ \xa0'](?=\d{3})){0,40}+(?:[eE][-+]?\d+)?)"
    r"\s?(?P<unit>(?:[^\W\d]|[°%‰℃℉/])(?:[^\W\d]|[°%/·^ ]|(?<=[m^s])[23]\b){0,15})?"
)
_KNOWN = re.compile(
    r"(?:[pnµμumcdhkKMG]|[KMG]i)?(?:m|g|s|[AVW]h?|VA|Hz|Pa|bar|[lL]|N|J|Ω|[oO]hm|B|bps|lx|T|S)[²³23]?"
    r"(?:/[\w²³^]+)?|[°º] ?[CFK]?|[CFK℃℉%‰hd]|deg ?[CF]?|%? ?(?:RH|rh)|dB[mA]?|pp[mb]|rpm|psi|lux"
    r"|mph|kph|kn|ft|in|mi|lbs?|oz|min|sec|bpm|mmHg|inHg|k?cal"
)
_CURRENCY = re.compile("[$€£¥₹]")
_FEW_VALUES = 12  # whole numbers with an unknown unit, like 720p, may be categories


class Measured(NamedTuple):
    key: str
    number: str
    unit: str


def split_unit(cell: str) -> Measured | None:
    if not (match := _CELL.fullmatch(cell)):
        return None
    return Measured(match["key"] or "", match["number"], match["unit"] or "")


def has_known_unit(cell: str) -> bool:
    found = split_unit(cell)
    return bool(found and (found.key or _KNOWN.fullmatch(found.unit)))


def is_unit(cell: str) -> bool:
    """As in a second line of a header."""
    return bool(_KNOWN.fullmatch(cell)) or cell.startswith(("[", "("))


def are_measurements(cells: list[Measured]) -> bool:
    """Of a column's different cells. Seats like 12A and 14D are none."""
    units = {cell.unit for cell in cells} - {""}
    if not units:
        return any(cell.key for cell in cells)
    fractions = sum(bool(re.search(r"\d[.,]\d", cell.number)) for cell in cells)
    if 2 * fractions > len(cells):
        return True
    are_many, are_known = len(cells) > _FEW_VALUES, all(map(_KNOWN.fullmatch, units))
    if len(units) > 1:
        return are_many and are_known
    return are_many or (are_known and not re.fullmatch("[A-Za-z]", min(units)))


def currencies(cells: Iterable[str]) -> dict[str, str]:
    """Each sign, with the first cell that has it."""
    found: dict[str, str] = {}
    for cell in cells:
        if match := _CURRENCY.search(cell):
            found.setdefault(match[0], cell)
    return found
