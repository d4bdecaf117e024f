"""The design matrix A: encoded rows, with a first column of ones if there is an intercept."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cednode.problems.sparse import SparseRows, sum_by
from cednode.rngs import Rngs
from cednode.vectors import Indices, Vector

_EXACT_UP_TO = 600  # rows or columns; beyond, an eigenvalue is estimated
_POWER_STEPS = 30
_POWER_MARGIN = 1.05  # power iteration approaches from below


@dataclass(frozen=True, eq=False)
class DenseDesign:
    matrix: Vector

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    def take(self, rows: Indices) -> "DenseDesign":
        return DenseDesign(self.matrix.take(rows, axis=0))

    def dot(self, x: Vector) -> Vector:
        return self.matrix @ x

    def transposed_dot(self, r: Vector) -> Vector:
        return self.matrix.T @ r

    def gram(self) -> Vector:
        return self.matrix.T @ self.matrix

    def sum_of_squares(self) -> float:
        return float(np.vdot(self.matrix, self.matrix))

    def squared_row_lengths(self) -> Vector:
        lengths: Vector = np.einsum("ij,ij->i", self.matrix, self.matrix)
        return lengths


@dataclass(frozen=True, eq=False)
class SparseDesign:
    """A = S + 1·offsetᵀ. Centering and the intercept live in `offset`, so S stays sparse."""

    sparse: SparseRows
    offset: Vector

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.sparse), self.sparse.width

    def take(self, rows: Indices) -> "SparseDesign":
        return replace(self, sparse=self.sparse.take(rows))

    def since(self, row: int) -> "SparseDesign":
        return self.take(np.arange(row, len(self.sparse)))

    def dot(self, x: Vector) -> Vector:
        return self.sparse.dot(x) + self.offset @ x

    def transposed_dot(self, r: Vector) -> Vector:
        product = self.sparse.transposed_dot(r)
        product += np.multiply.outer(self.offset, r.sum(axis=0))
        return product

    def gram(self) -> Vector:
        rows, width = self.shape
        gram = np.zeros((width, width))
        for part in np.array_split(np.arange(rows), 1 + rows // 1024):
            gram += DenseDesign(self.sparse.take(part).to_dense() + self.offset).gram()
        return gram

    def sum_of_squares(self) -> float:
        rows, width = self.shape
        columns, values = self.sparse.columns, self.sparse.values
        zeros = rows - sum_by(columns, np.ones(len(columns)), width)
        return float(np.square(values + self.offset[columns]).sum() + zeros @ self.offset**2)

    def squared_row_lengths(self) -> Vector:
        values = self.sparse.values
        squares = replace(
            self.sparse, values=values * (values + 2 * self.offset[self.sparse.columns])
        )
        return squares.dot(np.ones_like(self.offset)) + float(self.offset @ self.offset)


@dataclass(frozen=True, eq=False)
class NarrowDesign:
    """A dense one without its columns of zeros, such as the spare features that are not in use."""

    dense: DenseDesign
    columns: Indices
    width: int

    @classmethod
    def of(cls, whole: DenseDesign) -> "NarrowDesign":
        columns = np.flatnonzero(whole.matrix.any(axis=0))
        return cls(DenseDesign(whole.matrix.take(columns, axis=1)), columns, whole.shape[1])

    @classmethod
    def stack(cls, parts: Sequence["NarrowDesign"]) -> "NarrowDesign":
        columns = np.flatnonzero(np.bincount(np.concatenate([part.columns for part in parts])))
        matrix, start = np.zeros((sum(part.shape[0] for part in parts), len(columns))), 0
        for part in parts:
            places = np.searchsorted(columns, part.columns)
            where = slice(None) if len(places) == len(columns) else places
            matrix[start : (start := start + part.shape[0]), where] = part.dense.matrix
        return cls(DenseDesign(matrix), columns, parts[0].width)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.dense.shape[0], self.width

    def take(self, rows: Indices) -> "NarrowDesign":
        return NarrowDesign(self.dense.take(rows), self.columns, self.width)

    def since(self, row: int) -> "NarrowDesign":
        return replace(self, dense=DenseDesign(self.dense.matrix[row:]))

    def dot(self, x: Vector) -> Vector:
        return self.dense.dot(x.take(self.columns, axis=0))

    def transposed_dot(self, r: Vector) -> Vector:
        product = np.zeros((self.width, *r.shape[1:]))
        product[self.columns] = self.dense.transposed_dot(r)
        return product

    def gram(self) -> Vector:
        gram = np.zeros((self.width, self.width))
        gram[np.ix_(self.columns, self.columns)] = self.dense.gram()
        return gram

    def sum_of_squares(self) -> float:
        return self.dense.sum_of_squares()

    def squared_row_lengths(self) -> Vector:
        return self.dense.squared_row_lengths()


Design = DenseDesign | SparseDesign | NarrowDesign
Stackable = SparseDesign | NarrowDesign


def stacked(parts: Sequence[Stackable]) -> Stackable:
    """They are all of one kind."""
    if sparse := [part for part in parts if isinstance(part, SparseDesign)]:
        return replace(sparse[0], sparse=SparseRows.stack([part.sparse for part in sparse]))
    return NarrowDesign.stack([part for part in parts if isinstance(part, NarrowDesign)])


def largest_eigenvalue(design: Design) -> float:
    """Of AᵀA."""
    rows, width = design.shape
    if isinstance(design, DenseDesign) and min(rows, width) <= _EXACT_UP_TO:
        a = design.matrix
        return float(np.linalg.eigvalsh(a.T @ a if width <= rows else a @ a.T)[-1])
    return estimated_eigenvalue(design, _POWER_STEPS)


def estimated_eigenvalue(design: Design, steps: int) -> float:
    """The largest of AᵀA."""
    v: Vector = Rngs(0, "power iteration").at(0).standard_normal(design.shape[0])
    norm = float(np.linalg.norm(v))
    for _ in range(steps):
        v = design.dot(design.transposed_dot(v / norm))
        if not (norm := float(np.linalg.norm(v))):
            break
    return norm * _POWER_MARGIN
