"""The newest rows of a node's logs, encoded."""

from collections import Counter, deque
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from cednode.problems.design import Stackable, stacked
from cednode.problems.losses import Targets
from cednode.problems.spec import Window
from cednode.vectors import Vector

Origin = TypeVar("Origin", bound=Hashable)


class Encoded(NamedTuple):
    design: Stackable
    targets: Targets

    def since(self, row: int) -> "Encoded":
        return Encoded(self.design.since(row), self.targets[row:]) if row > 0 else self

    @classmethod
    def join(cls, parts: Sequence["Encoded"]) -> "Encoded":
        if len(parts) == 1:
            return parts[0]
        designs, targets = zip(*parts, strict=True)
        return cls(stacked(designs), np.concatenate(targets))


@dataclass(slots=True)
class _Stretch(Generic[Origin]):
    origin: Origin
    rows: int


class Newest(Generic[Origin]):
    """It replaces `rows` and never changes them, since a step may be using them."""

    def __init__(self, window: Window) -> None:
        self.rows: Encoded | None = None
        self.arrivals: Vector = np.zeros(0)
        self.limits = window
        self._stretches: deque[_Stretch[Origin]] = deque()

    def __len__(self) -> int:
        return len(self.arrivals)

    def add(self, parts: Sequence[tuple[Origin, Encoded]], arrivals: Vector) -> None:
        for origin, part in parts:
            if not self._stretches or self._stretches[-1].origin is not origin:
                self._stretches.append(_Stretch(origin, 0))
            self._stretches[-1].rows += len(part.targets)
        self.rows = Encoded.join([*filter(None, [self.rows]), *(part for _, part in parts)])
        self.arrivals = np.append(self.arrivals, arrivals)
        self._drop(len(self) - self.limits.rows)

    def expire(self, now: float) -> int:
        """Returns how many rows have left."""
        if not len(self) or self.arrivals[0] > (oldest := now - self.limits.seconds):
            return 0
        self._drop(count := int(np.argmax(np.append(self.arrivals > oldest, True))))
        return count

    def by_origin(self) -> Counter[Origin]:
        counts: Counter[Origin] = Counter()
        for stretch in self._stretches:
            counts[stretch.origin] += stretch.rows
        return counts

    def _drop(self, count: int) -> None:
        if count <= 0 or not self.rows:
            return
        self.arrivals = self.arrivals[count:]
        self.rows = self.rows.since(count) if len(self) else None
        while count and count >= self._stretches[0].rows:
            count -= self._stretches.popleft().rows
        if count:
            self._stretches[0].rows -= count
