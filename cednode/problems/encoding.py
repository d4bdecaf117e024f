"""The map from a file's rows to the numbers that a model sees. It is the same at every node."""

import logging
from dataclasses import replace

import numpy as np

from cednode.errors import BadInput, listing
from cednode.problems.census import Census
from cednode.problems.design import DenseDesign, Design, SparseDesign
from cednode.problems.spec import ProblemSpec
from cednode.problems.table import Table
from cednode.vectors import Vector

log = logging.getLogger(__name__)

_DENSE_CELLS = 1 << 21  # a matrix this small is faster dense, however sparse it is
_CONSTANT = 1e-13  # a deviation below this share of the mean is rounding


class Encoding:
    def __init__(self, census: Census, spec: ProblemSpec) -> None:
        if len(census.split_from) > 1:
            raise BadInput(
                "problem.data names one file to split, but the nodes hold different files; "
                "give all of them the same one, or put {node} in the path of private files"
            )
        self.first_index = census.first_index
        self.features = census.last_index + 1 - census.first_index
        self.intercept = spec.intercept
        self.width = self.features + self.intercept
        self.classes = census.classes
        self.rows = census.moments.rows
        if not self.width:
            raise BadInput(f"{spec.data}: the rows have no features, and the job has no intercept")
        self._mean, self._scale = census.moments.mean_and_deviation(self.first_index, self.features)
        self._scale[self._scale <= _CONSTANT * np.abs(self._mean)] = 1

    def design(self, table: Table) -> Design:
        lead = int(self.intercept)
        sparse = table.features.select(self.first_index, self.features, offset=lead)
        if unknown := len(table.features.values) - len(sparse.values):
            log.warning(
                "%s: ignoring %d entries of features that the training data does not have",
                table.source,
                unknown,
            )
        if _fits_dense(len(table) * self.width, len(sparse.values)):
            matrix = sparse.to_dense()
            matrix[:, :lead] = 1
            matrix[:, lead:] -= self._mean
            matrix[:, lead:] /= self._scale
            return DenseDesign(matrix)
        scaled = replace(sparse, values=sparse.values / self._scale[sparse.columns - lead])
        return SparseDesign(scaled, np.concatenate([np.ones(lead), -self._mean / self._scale]))

    def class_numbers(self, table: Table) -> Vector:
        """The position of each row's label among the classes."""
        if len(strange := np.setdiff1d(table.labels, self.classes)):
            raise BadInput(
                f"{table.source}: the label {strange[0]:g} is none of the training data's "
                f"({listing(f'{label:g}' for label in self.classes)})"
            )
        return np.searchsorted(self.classes, table.labels).astype(np.float64)

    def in_file_units(self, x: Vector) -> tuple[Vector, Vector]:
        """The coefficients and the intercept that give the same scores on unencoded rows."""
        coef = x[int(self.intercept) :] / self._scale
        return coef, np.asarray((x[0] if self.intercept else 0.0) - self._mean @ coef)


def _fits_dense(cells: int, entries: int) -> bool:
    return cells <= max(_DENSE_CELLS, 4 * entries)
