"""Which feature each column of a file becomes. A model file holds this, for predictions."""

import logging
from collections.abc import Iterator
from hashlib import blake2b
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct

from cednode.errors import BadInput, listing, quoted
from cednode.problems.sparse import SparseRows
from cednode.problems.table import Categories, Columns, Table
from cednode.vectors import Indices, Vector

log = logging.getLogger(__name__)


class Field(Struct, frozen=True):
    """A named column: one feature if it holds numbers, else one for each category."""

    name: str
    categories: list[str] | None = None
    fill: float = 0.0  # stands in for a missing number
    unit: str = ""
    spare: Annotated[int, Meta(ge=0, le=1 << 16)] = 0  # features for categories that come later

    @property
    def features(self) -> list[str]:
        if self.categories is None:
            return [self.name]
        spares = (f"{self.name}#{slot}" for slot in range(self.spare))
        return [*(f"{self.name}={category}" for category in self.categories), *spares]

    def place_of(self, category: str) -> int | None:
        """Among `features`, of a category as the readers spell it. None if it counts as none."""
        known = self.categories or []
        return known.index(category) if category in known else self._spare_place(category)

    def _spare_place(self, category: str) -> int | None:
        if not (self.spare and category):
            return None
        digest = blake2b(category.encode(errors="replace"), digest_size=8).digest()
        return len(self.categories or ()) + int.from_bytes(digest, "little") % self.spare


class Layout(Struct, frozen=True):
    features: int
    classes: list[str] = []
    first_index: int = 0
    # For CSV files only:
    fields: list[Field] | None = None
    in_file: list[str] = []
    label: str = ""
    ignored: dict[str, str] = {}

    @property
    def spare_features(self) -> int:
        return sum(field.spare for field in self.fields or ())

    def feature_names(self) -> list[str]:
        return [name for field in self.fields or () for name in field.features]

    def spares_in(self, earlier: "Layout") -> Iterator[tuple[int, int]]:
        """Of each category that had only a spare feature there: its feature here, and that one."""
        here, there = (
            {n: i for i, n in enumerate(each.feature_names())} for each in (self, earlier)
        )
        fields = {field.name: field for field in earlier.fields or ()}
        for field in self.fields or ():
            for category, name in zip(field.categories or (), field.features, strict=False):
                old = fields.get(field.name)
                if old and name not in there and (place := old.place_of(category)) is not None:
                    yield here[name], there[old.features[place]]

    def matrix(self, table: Table, offset: int = 0) -> SparseRows:
        """A table's features, after `offset` empty columns."""
        features = table.features
        if isinstance(features, Columns) != (self.fields is not None):
            expected, remedy = (
                ("numbered features", "LIBSVM, or as `x` in a .npz archive")
                if self.fields is None
                else ("CSV columns", "CSV, JSON or Parquet")
            )
            raise BadInput(
                f"{table.source}: the training data has {expected}, and this file has not; "
                f"save its rows as {remedy}"
            )
        if isinstance(features, Columns):
            return self._expand(features, table, offset)
        sparse = features.select(self.first_index, self.features, offset)
        if unknown := len(features.values) - len(sparse.values):
            if table.first_index < self.first_index:
                raise BadInput(
                    f"{table.source} counts features from 0, and the training data from 1"
                )
            log.warning(
                "%s: ignoring %d entries of features that the training data does not have",
                table.source,
                unknown,
            )
        return sparse

    def dense(self, columns: Columns, table: Table, offset: int) -> Vector:
        """As `matrix`, in a third of the memory."""
        matrix, rows = np.zeros((len(table), offset + self.features)), np.arange(len(table))
        for places, values in self._entries(columns, table, offset):
            matrix[slice(None) if isinstance(places, int) else rows, places] = values
        return matrix

    def class_positions(self, table: Table) -> Indices:
        positions = table.positions_among(self.classes)
        if positions.min() < 0:
            strange = table.classes[int(table.labels[positions.argmin()])]
            raise BadInput(
                f"{table.source}: the label {quoted(strange)} is none of the training data's "
                f"({listing(self.classes)})"
            )
        return positions

    def _expand(self, columns: Columns, table: Table, offset: int) -> SparseRows:
        shape = len(table), len(self.fields or ())
        places, values = np.empty(shape, np.intp), np.empty(shape)
        for number, entries in enumerate(self._entries(columns, table, offset)):
            places[:, number], values[:, number] = entries
        starts = np.arange(len(table) + 1) * shape[1]
        return SparseRows(starts, places.ravel(), values.ravel(), offset + self.features)

    def _entries(
        self, columns: Columns, table: Table, offset: int
    ) -> Iterator[tuple[Indices | int, Vector | float]]:
        """By field, each row's place and value. A category that is not known has the value 0."""
        fields = self.fields or []
        if absent := [field.name for field in fields if field.name not in columns.values]:
            lack = f"{table.source} has no column {listing(map(quoted, absent))}"
            if 2 * len(absent) > len(fields):
                raise BadInput(f"{lack}; its columns are {listing(map(quoted, columns.in_file))}")
            log.warning("%s; those cells count as missing", lack)
        empty = np.broadcast_to(np.nan, len(table))
        for field in fields:
            places, values = _entries(field, columns.values.get(field.name, empty), table.source)
            yield places + offset, values
            offset += len(field.features)


def _entries(
    field: Field, column: Vector | Categories, source: str
) -> tuple[Indices | int, Vector | float]:
    if field.categories is None:
        assert not isinstance(column, Categories)
        return 0, np.where(np.isnan(column), field.fill, column)
    if not isinstance(column, Categories):  # all of its cells are missing
        column = Categories(("",), np.zeros(len(column), np.intp))
    known = {name: place for place, name in enumerate(field.categories)}
    found = (known[name] if name in known else field.place_of(name) for name in column.names)
    places = np.array([-1 if place is None else place for place in found], np.intp)[column.codes]
    if new := [
        column.names[code] for code in np.unique(column.codes[places < 0]) if column.names[code]
    ]:
        log.warning(
            "%s: column %s has categories that training never saw, which count as none: %s",
            source,
            quoted(field.name),
            listing(map(quoted, new), most=3),
        )
    return places.clip(0), (places >= 0).astype(np.float64)
