"""How well a node's model does on rows that it has not learned from yet."""

import math
from collections.abc import Mapping

_MOST_ROWS = 1000  # accuracy on so many is good to about a point
_PARTS = 10

Stored = list[tuple[int, dict[str, float]]]  # rows, and their mean scores


class FreshScores:
    """Of the newest rows, give or take a tenth."""

    def __init__(self, window: int) -> None:
        self.figures: dict[str, float] = {}
        self._rows = min(window, _MOST_ROWS)
        self._parts: Stored = []

    def add(self, scores: Mapping[str, float], rows: int) -> None:
        if not all(map(math.isfinite, scores.values())):
            return
        parts = [*self._parts, (rows, dict(scores))]
        if len(parts) > 1 and _PARTS * parts[-2][0] < self._rows:
            parts[-2:] = [_pooled(parts[-2:])]
        while sum(count for count, _ in parts[1:]) >= self._rows:
            del parts[0]
        self.restore(parts)

    def stored(self) -> Stored:
        return self._parts

    def restore(self, parts: Stored) -> None:
        self._parts = parts
        if parts:
            (oldest, scores), *later = parts
            counted = max(0, min(oldest, self._rows - sum(count for count, _ in later)))
            means = _pooled([(counted, scores), *later])[1]
            self.figures = {f"fresh_{name}": mean for name, mean in means.items()}


def _pooled(parts: Stored) -> tuple[int, dict[str, float]]:
    rows = sum(count for count, _ in parts)
    return rows, {name: sum(n * each[name] for n, each in parts) / rows for name in parts[0][1]}
