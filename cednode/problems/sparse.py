"""A compressed-row matrix with the few operations that training needs, to spare a node SciPy."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cednode.vectors import Indices, Vector


@dataclass(frozen=True, eq=False)
class SparseRows:
    starts: Indices  # row r holds the entries from starts[r] up to starts[r + 1]
    columns: Indices
    values: Vector
    width: int

    @classmethod
    def from_dense(cls, matrix: Vector) -> "SparseRows":
        rows, columns = matrix.nonzero()
        starts = np.searchsorted(rows, np.arange(len(matrix) + 1))
        return cls(starts, columns, matrix[rows, columns].astype(np.float64), matrix.shape[1])

    @classmethod
    def stack(cls, parts: Sequence["SparseRows"]) -> "SparseRows":
        return cls(
            np.concatenate([[0], *(np.diff(part.starts) for part in parts)]).cumsum(),
            np.concatenate([part.columns for part in parts]),
            np.concatenate([part.values for part in parts]),
            max(part.width for part in parts),
        )

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def rows(self) -> Indices:
        """The row of each entry."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    def take(self, rows: Indices) -> "SparseRows":
        lengths = self.starts[rows + 1] - self.starts[rows]
        starts = np.concatenate([[0], lengths.cumsum()])
        entries = np.repeat(self.starts[rows] - starts[:-1], lengths) + np.arange(starts[-1])
        return SparseRows(starts, self.columns[entries], self.values[entries], self.width)

    def select(self, first: int, count: int, offset: int) -> "SparseRows":
        """`count` columns from `first` on, moved to start at `offset`."""
        kept = (self.columns >= first) & (self.columns < first + count)
        if kept.all():
            return SparseRows(
                self.starts, self.columns + (offset - first), self.values, offset + count
            )
        starts = np.concatenate([[0], kept.cumsum()])[self.starts]
        columns = self.columns[kept] + (offset - first)
        return SparseRows(starts, columns, self.values[kept], offset + count)

    def dot(self, x: Vector) -> Vector:
        if x.ndim == 2:
            return np.stack([self.dot(column) for column in x.T], axis=1)
        return sum_by(self.rows, self.values * x[self.columns], len(self))

    def transposed_dot(self, r: Vector) -> Vector:
        if r.ndim == 2:
            return np.stack([self.transposed_dot(column) for column in r.T], axis=1)
        return sum_by(self.columns, self.values * r[self.rows], self.width)

    def to_dense(self) -> Vector:
        matrix = np.zeros((len(self), self.width))
        matrix[self.rows, self.columns] = self.values
        return matrix


def sum_by(groups: Indices, values: Vector, count: int) -> Vector:
    # Without any entry, bincount returns integers.
    return np.bincount(groups, values, count).astype(np.float64, copy=False)
