"""Counters and flags that belong to a node's state."""

from inspect import get_annotations
from typing import Any

import numpy as np


class Record:
    """Subclasses annotate fields as int, float, bool or an IntEnum. All start at zero.

    They live in one `array`, so a checkpoint saves and restores them in place, as it does a vector.
    A field's place is part of that format.
    """

    def __init_subclass__(cls) -> None:
        for place, (name, kind) in enumerate(get_annotations(cls).items()):
            setattr(cls, name, _field(place, kind))

    def __init__(self) -> None:
        self.array = np.zeros(len(get_annotations(type(self))))


def _field(place: int, kind: type[Any]) -> property:
    def write(record: Record, value: float) -> None:
        record.array[place] = value

    return property(lambda record: kind(record.array.item(place)), write)
