"""Tells dates and times, which make no features, from addresses and codes that look like them."""

import re
from collections.abc import Sequence

import numpy as np

from cednode.vectors import Vector

TIMESTAMP = re.compile(
    r"(?:\d{1,4}[-/. ](?:\d{1,2}|[a-z]{3,9})[-/. ]\d{1,4}|[a-z]{3,9} \d{1,2}, \d{4}|\d{1,2}:\d\d)"
    r"(?:[ t:,].*)?"
)
OTHER_TIMESTAMP = re.compile(
    r"\d{1,2}(?:[:.]\d\d){0,2} ?[ap]\.?m\.?|\d{1,2}h ?\d\d(?:m.*)?|\d{1,2}(?:\.\d\d){2}[.,]\d+"
    r"|\d{8}[t_ -]\d\d:?\d\d.*|\d{4}[-_]\d\d[-_]\d\d(?:[-_].*)?|\d{1,2}\.\d\d uhr|\d{4}年\d+月.*"
    r"|[\w ,./\[]{0,30}[ :]\d\d:\d\d(?::\d\d)?\b.{0,20}|\d{1,2}[a-z]{3}\d{2,4}"
)
_BYTE = r"(?:25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)"
_ADDRESS = re.compile(
    rf"{_BYTE}(?:\.{_BYTE}){{3}}(?:[:/]\d{{1,5}})?"
    r"|[\da-f]{1,4}(?::[\da-f]{1,4}){5,7}|[\da-f:]{0,39}::[\da-f:]{0,39}",  # MAC and IPv6
    re.IGNORECASE,
)
_THREE_NUMBERS = re.compile(r"(\d{1,4})[-/. ](\d{1,2})[-/. ](\d{1,4})")
_SERIAL = re.compile(r"[3-5]\d{4}(?:[.,]\d+)?")
_DATE_NAME = re.compile(
    r"(?:date|datum|datetime|timestamp)(?![a-z])|^(?:day|tag|fecha|jour|when|ts)$|[_ ]at$"
)
_TIME_NAME = re.compile(r"time|zeit|epoch|^t$")

_SERIAL_DAYS = 10_000, 60_000  # a spreadsheet's, from 1927 to 2064
_RECENT_DAYS = 36_526, 51_136  # from 2000 to 2040
_COMPACT_DAYS = 19_000_101, 21_001_231
_UNIX_TIMES = [(0.9 * 1000**power, 2.2 * 1000**power) for power in (3, 4, 5, 6)]  # s to ns


def are_addresses(cells: Sequence[str]) -> bool:
    return _nearly_all([bool(_ADDRESS.fullmatch(cell)) for cell in cells])


def are_timestamps(cells: Sequence[str]) -> bool:
    """Of folded cells. A spreadsheet may have turned some into its serial numbers."""
    written = [_is_timestamp(cell) for cell in cells]
    either = [is_so or bool(_SERIAL.fullmatch(c)) for is_so, c in zip(written, cells, strict=True)]
    return any(written) and _nearly_all(either) and not are_addresses(cells)


def names_a_time(name: str) -> bool:
    return bool(_DATE_NAME.search(name) or _TIME_NAME.search(name))


def are_counted_dates(name: str, values: Vector) -> bool:
    """Whether both a column's name and its numbers say so."""
    if _DATE_NAME.search(name):
        return _lie_in(values, _SERIAL_DAYS, _COMPACT_DAYS, *_UNIX_TIMES)
    return names_a_time(name) and _lie_in(values, *_UNIX_TIMES)


def may_be_counted_dates(name: str, values: Vector) -> bool:
    if not _lie_in(values, _RECENT_DAYS, *_UNIX_TIMES):
        return False
    steps = np.diff(values[~np.isnan(values)])
    is_in_order = np.count_nonzero(steps) > 1 and ((steps >= 0).all() or (steps <= 0).all())
    return names_a_time(name) or bool(is_in_order)


def _is_timestamp(cell: str) -> bool:
    if match := _THREE_NUMBERS.fullmatch(cell):  # or a version, or a part's number
        first, second, last = map(int, match.groups())
        is_time = len(match[2]) == len(match[3]) == 2 and first <= 24 and max(second, last) <= 60
        year_first = len(match[1]) in (2, 4) and second <= 12 and last <= 31
        year_last = (
            len(match[3]) in (2, 4) and min(first, second) <= 12 and max(first, second) <= 31
        )
        return is_time or year_first or year_last
    return bool(TIMESTAMP.fullmatch(cell) or OTHER_TIMESTAMP.fullmatch(cell))


def _lie_in(values: Vector, *spans: tuple[float, float]) -> bool:
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    return any(start <= low and high <= end for start, end in spans)


def _nearly_all(findings: Sequence[bool]) -> bool:
    return sum(findings) > 0.9 * len(findings)
