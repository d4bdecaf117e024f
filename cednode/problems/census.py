"""What the nodes must know of each other's rows to encode their own in the same way."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Annotated, TypeVar

import numpy as np
from msgspec import Meta, Struct

from cednode.problems.manifest import Manifest
from cednode.problems.moments import Moments
from cednode.problems.spec import MAX_FEATURES
from cednode.problems.table import (
    MAX_CLASSES,
    Categories,
    Columns,
    Table,
    class_key,
    exact_class_key,
    same_unit,
)
from cednode.vectors import Vector

MAX_CATEGORIES = 256
MAX_DECLARED_CATEGORIES = 10_000

T = TypeVar("T")
Count = Annotated[int, Meta(ge=0, le=2**53)]


class ColumnCensus(Struct, frozen=True):
    """One named column. Where it holds numbers at some nodes and text at others, it has both."""

    numbers: Count = 0
    mean: float = 0.0
    squares: float = 0.0  # the sum of squared deviations
    categories: dict[str, Count] = {}
    declared: bool = False
    unusable: str = ""  # why it makes no features
    units: list[str] = []  # a second one means that the nodes disagree

    def __post_init__(self) -> None:
        if not (math.isfinite(self.mean) and 0 <= self.squares < math.inf):
            raise ValueError("moments are out of range")

    @classmethod
    def of(cls, column: Vector | Categories, unit: str = "") -> "ColumnCensus":
        if isinstance(column, Categories):
            counts = np.bincount(column.codes, minlength=len(column.names)).tolist()
            seen = {name: count for name, count in zip(column.names, counts, strict=True) if count}
            return cls._of_text(seen, column.declared)
        if not len(present := column[~np.isnan(column)]):
            return cls()
        mean = float(present.mean())
        return cls(
            len(present), mean, float(np.square(present - mean).sum()), units=[unit] if unit else []
        )

    @classmethod
    def merge(cls, parts: Sequence["ColumnCensus"]) -> "ColumnCensus":
        if reasons := [part.unusable for part in parts if part.unusable]:
            return cls(unusable=reasons[0])
        counts = sum((Counter(part.categories) for part in parts), Counter())
        text = cls._of_text(dict(sorted(counts.items())), any(part.declared for part in parts))
        if text.unusable or not (numbers := sum(part.numbers for part in parts)):
            return text
        mean = sum(part.numbers * part.mean for part in parts) / numbers
        squares = sum(p.squares + p.numbers * (p.mean - mean) * (p.mean - mean) for p in parts)
        units = [unit for part in parts for unit in part.units]
        units[1:] = [unit for unit in units if not same_unit(unit, units[0])][:1]
        return cls(numbers, mean, squares, text.categories, text.declared, units=units)

    @classmethod
    def _of_text(cls, counts: dict[str, int], declared: bool) -> "ColumnCensus":
        """Identifiers are dropped here, before they would leave the node."""
        most = MAX_DECLARED_CATEGORIES if declared else MAX_CATEGORIES
        if len(counts) > most:
            return cls(unusable=f"it has over {most:,} different texts")
        if not declared and len(counts) >= max(
            20, 0.9 * (sum(counts.values()) - counts.get("", 0))
        ):
            return cls(unusable="nearly every row has its own text")
        return cls(categories=counts, declared=declared)


class Census(Struct, frozen=True):
    """In the lists marked *, a second entry means that the nodes disagree."""

    moments: Moments  # of numbered features; it also counts the rows
    first_index: Annotated[int, Meta(ge=0, le=1)] = 0
    last_index: Annotated[int, Meta(ge=-1, le=MAX_FEATURES)] = -1
    classes: list[str] = []
    split_from: list[str] = []  # *
    label_column: list[str | None] = []  # *; None where the features are numbered
    columns: dict[str, ColumnCensus] = {}
    in_file: list[str] = []  # at the first node
    labels: ColumnCensus = ColumnCensus()  # only where they are standardized
    extremes: tuple[Count, Count] | None = None  # the fewest and the most rows at a node
    nodes: Count = 0  # that it has seen; 0 if one is of a release that does not count them
    has_exact_classes: bool = False
    tensors: Manifest | None = None  # of a script under `attach`, which has no rows to show

    @classmethod
    def of(cls, table: Table, standardize: bool) -> "Census":
        features = table.features
        classes = [table.classes[int(p)] for p in np.unique(table.labels)] if table.classes else []
        if isinstance(features, Columns):
            columns = {
                name: ColumnCensus.of(column, features.units.get(name, ""))
                for name, column in features.values.items()
            }
            columns |= {name: ColumnCensus(unusable=why) for name, why in features.ignored.items()}
            return cls(
                Moments(len(table)),
                classes=classes,
                split_from=[table.split_from],
                label_column=[features.label],
                columns=columns,
                in_file=list(features.in_file),
                nodes=1,
                has_exact_classes=table.has_exact_classes,
            )
        moments = Moments.of(features) if standardize else Moments(len(table))
        return cls(
            moments,
            table.first_index,
            features.width - 1,
            classes,
            [table.split_from],
            [None],
            nodes=1,
        )

    @classmethod
    def merge(cls, parts: Sequence["Census"]) -> "Census":
        parts = [part for part in parts if part.moments.rows] or parts  # a hub has no say
        is_exact = any(part.has_exact_classes for part in parts)
        key_of = exact_class_key if is_exact else class_key
        spellings = {key_of(label): label for part in parts[::-1] for label in part.classes}
        counts = [count for part in parts for count in part.extremes or [part.moments.rows]]
        names = dict.fromkeys(name for part in parts for name in part.columns)
        return cls(
            Moments.merge([part.moments for part in parts]),
            min(part.first_index for part in parts),
            max(part.last_index for part in parts),
            [spellings[key] for key in sorted(spellings)[: MAX_CLASSES + 1]],
            first_two(whole for part in parts for whole in part.split_from),
            first_two(label for part in parts for label in part.label_column),
            {
                name: ColumnCensus.merge([p.columns[name] for p in parts if name in p.columns])
                for name in names
            },
            parts[0].in_file,
            ColumnCensus.merge([part.labels for part in parts]),
            (min(counts), max(counts)),
            sum(part.nodes for part in parts) * all(part.nodes for part in parts),
            is_exact,
            Manifest.merge([part.tensors for part in parts]),
        )


def first_two(values: Iterable[T]) -> list[T]:
    return list(dict.fromkeys(values))[:2]
