"""What the nodes must know of each other's rows to encode their own in the same way."""

from collections.abc import Sequence
from typing import Annotated

import msgspec
import numpy as np

from cednode.problems.moments import Moments
from cednode.problems.spec import MAX_FEATURES, ProblemSpec
from cednode.problems.table import Table

# Enough to name the surplus classes in a message, without sending every value of a real label.
_MOST_CLASSES = 10


class Census(msgspec.Struct, frozen=True):
    first_index: Annotated[int, msgspec.Meta(ge=0, le=1)]
    last_index: Annotated[int, msgspec.Meta(ge=0, le=MAX_FEATURES)]
    moments: Moments
    classes: list[float]
    split_from: list[str]  # two entries mean that the nodes split different files

    @classmethod
    def of(cls, table: Table, spec: ProblemSpec) -> "Census":
        return cls(
            table.first_index,
            table.features.width - 1,
            Moments.of(table.features) if spec.standardize else Moments(len(table)),
            np.unique(table.labels)[:_MOST_CLASSES].tolist() if spec.classifies else [],
            [table.split_from],
        )

    @classmethod
    def merge(cls, parts: Sequence["Census"]) -> "Census":
        return cls(
            min(part.first_index for part in parts),
            max(part.last_index for part in parts),
            Moments.merge([part.moments for part in parts]),
            sorted({label for part in parts for label in part.classes})[:_MOST_CLASSES],
            sorted({whole for part in parts for whole in part.split_from})[:2],
        )
