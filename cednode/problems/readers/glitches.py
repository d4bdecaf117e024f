"""Finds a sensor's code for "no reading", such as 65535, which would swamp a column's deviation."""

import numpy as np

from cednode.vectors import Vector

_GAP = 10  # times the range of all the others
_MOST_CODES = 3
_FEWEST_ROWS, _FEWEST_VALUES = 20, 6
_SAMPLE = 2000


def find_glitch(column: Vector) -> int | None:
    """The row of the first such value."""
    sample = column[:: 1 + len(column) // _SAMPLE]
    if len(sample := np.sort(sample[~np.isnan(sample)])) < _FEWEST_ROWS:
        return None
    first, middle, third = sample[np.arange(1, 4) * len(sample) // 4]
    low, high = np.nanmin(column), np.nanmax(column)
    if high - low <= _GAP * (third - first):
        return None
    for _ in range(_MOST_CODES):
        if low == high:
            break
        if high - middle > middle - low:
            code, high = high, column.max(where=column < high, initial=low)
        else:
            code, low = low, column.min(where=column > low, initial=high)
        if max(low - code, code - high) > _GAP * (high - low):
            others = np.unique(sample[(low <= sample) & (sample <= high)])
            return int(np.argmax(column == code)) if len(others) >= _FEWEST_VALUES else None
    return None
