"""Column means and deviations that can be merged without seeing the rows."""

from collections.abc import Sequence

import msgspec
import numpy as np

from cednode.problems.sparse import SparseRows, sum_by
from cednode.problems.spec import MAX_FEATURES
from cednode.vectors import Indices, Vector

_COLUMN = np.dtype([("index", "<u4"), ("mean", "<f8"), ("squares", "<f8")])


class Moments(msgspec.Struct, frozen=True):
    """For each column that is not all zeros, its mean and its sum of squared deviations."""

    rows: int
    columns: bytes = b""

    def __post_init__(self) -> None:
        table = np.frombuffer(self.columns, _COLUMN)
        sound = np.isfinite(table["mean"]) & np.isfinite(table["squares"]) & (table["squares"] >= 0)
        if self.rows < 1 or not (sound & (table["index"] <= MAX_FEATURES)).all():
            raise ValueError("moments are out of range")

    @classmethod
    def of(cls, matrix: SparseRows) -> "Moments":
        ones = np.ones(len(matrix.values))
        return _pool(len(matrix), matrix.columns, ones, matrix.values, np.zeros(len(ones)))

    @classmethod
    def merge(cls, parts: Sequence["Moments"]) -> "Moments":
        tables = [np.frombuffer(part.columns, _COLUMN) for part in parts]
        counts = np.repeat([float(part.rows) for part in parts], [len(t) for t in tables])
        table = np.concatenate(tables)
        rows = sum(part.rows for part in parts)
        return _pool(rows, table["index"].astype(np.intp), counts, table["mean"], table["squares"])

    def mean_and_deviation(self, first: int, count: int) -> tuple[Vector, Vector]:
        """Of `count` columns from `first` on."""
        table = np.frombuffer(self.columns, _COLUMN)
        table = table[(table["index"] >= first) & (table["index"] < first + count)]
        mean, deviation = np.zeros(count), np.zeros(count)
        mean[table["index"] - first] = table["mean"]
        deviation[table["index"] - first] = np.sqrt(table["squares"] / self.rows)
        return mean, deviation


def _pool(rows: int, columns: Indices, counts: Vector, means: Vector, squares: Vector) -> Moments:
    """Pools groups of values by column. The rows that no group covers hold zeros.

    Deviations are taken from the pooled mean: Σv² − (Σv)²/M would lose a column of timestamps.
    """
    seen, group = np.unique(columns, return_inverse=True)
    table = np.empty(len(seen), _COLUMN)
    table["index"] = seen
    table["mean"] = mean = sum_by(group, counts * means, len(seen)) / rows
    zeros = rows - sum_by(group, counts, len(seen))
    spread = squares + counts * np.square(means - mean[group])
    table["squares"] = sum_by(group, spread, len(seen)) + zeros * np.square(mean)
    return Moments(rows, table.tobytes())
