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
        if not 0 <= self.rows <= 2**53 or not (sound & (table["index"] <= MAX_FEATURES)).all():
            raise ValueError("moments are out of range")

    @classmethod
    def of(cls, matrix: SparseRows) -> "Moments":
        ones, zeros = (np.broadcast_to(each, len(matrix.values)) for each in (1.0, 0.0))
        return _pool(len(matrix), matrix.columns, ones, matrix.values, zeros)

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
    is_seen = np.zeros(columns.max(initial=0) + 1, np.bool_)
    is_seen[columns] = True
    seen, group = np.flatnonzero(is_seen), (is_seen.cumsum(dtype=np.int32) - 1)[columns]
    table = np.empty(len(seen), _COLUMN)
    table["index"] = seen
    table["mean"] = mean = sum_by(group, counts * means, len(seen)) / max(1, rows)
    zeros = rows - sum_by(group, counts, len(seen))
    spread = squares + counts * np.square(means - mean[group])
    table["squares"] = sum_by(group, spread, len(seen)) + zeros * np.square(mean)
    return Moments(rows, table.tobytes())
