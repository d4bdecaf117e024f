"""The map from a file's rows to the numbers that a model sees. It is the same at every node."""

import logging
from dataclasses import replace

import numpy as np

from cednode.errors import BadInput, listing, quoted
from cednode.problems.census import Census
from cednode.problems.design import DenseDesign, Design, NarrowDesign, SparseDesign, Stackable
from cednode.problems.layout import Field, Layout
from cednode.problems.sparse import SparseRows
from cednode.problems.spec import ProblemSpec
from cednode.problems.table import Columns, Table, fold, plain
from cednode.vectors import Vector

log = logging.getLogger(__name__)

NO_ROWS = "no node has a row yet"  # a neighbor's refusal is known only by its words

_DENSE_CELLS = 1 << 21  # a matrix this small is faster dense, however sparse it is
_CONSTANT = 1e-13  # a deviation below this share of the mean is rounding
_SPARE = 32  # features for each text column of a log; two new categories share one 3% of the time
_SPARE_VARIANCE = 0.25  # the most that a category can have


class Encoding:
    def __init__(self, census: Census, spec: ProblemSpec) -> None:
        if not census.moments.rows:
            raise BadInput(
                f"{_named(spec)}: {NO_ROWS}, and set-up needs some to learn the "
                "columns from; check problem.data, or start once there are rows"
            )
        _require_agreement(census)
        self.rows = census.moments.rows
        self.fewest_rows, self.most_rows = census.extremes or (1, 1)
        labels = census.labels
        self.label_mean = labels.mean
        self.label_scale = (labels.squares / max(1, labels.numbers)) ** 0.5 or 1.0
        self.lead = int(spec.intercept)  # columns before the features
        if census.label_column == [None]:
            count = census.last_index + 1 - census.first_index
            self.layout = Layout(count, census.classes, census.first_index)
            self._mean, self._scale = census.moments.mean_and_deviation(census.first_index, count)
        else:
            self.layout, self._mean, self._scale = _lay_out_columns(census, _SPARE * spec.follow)
        if not spec.standardize:
            self._mean[:], self._scale[:] = 0, 1
        self._scale[self._scale <= _CONSTANT * np.abs(self._mean)] = 1
        self.width = self.lead + self.layout.features
        self.named_width = self.width - self.layout.spare_features
        if not self.layout.features:
            reasons = [f"{quoted(name)}: {why}" for name, why in self.layout.ignored.items()]
            advice = f" ({listing(reasons, 3)}); check problem.format and problem.categorical"
            raise BadInput(f"{_named(spec)}: the rows have no features{advice * bool(reasons)}")

    def design(self, table: Table) -> Design:
        cells, entries = len(table) * self.width, len(table) * len(self.layout.fields or ())
        if entries and isinstance(table.features, Columns) and _fits_dense(cells, entries):
            return self._standardized(self.layout.dense(table.features, table, self.lead))
        sparse = self.layout.matrix(table, offset=self.lead)
        if _fits_dense(cells, len(sparse.values)):
            return self._standardized(sparse.to_dense())
        return self._kept_sparse(sparse)

    def piece(self, table: Table, rows: int) -> Stackable:
        """Of a design with up to that many rows, whose pieces must all be of one kind."""
        sparse, fields = self.layout.matrix(table, offset=self.lead), self.layout.fields or ()
        if _fits_dense(rows * self.named_width, rows * len(fields)):
            return NarrowDesign.of(self._standardized(sparse.to_dense()))
        return self._kept_sparse(sparse)

    def _kept_sparse(self, sparse: SparseRows) -> SparseDesign:
        lead = self.lead
        scaled = replace(sparse, values=sparse.values / self._scale[sparse.columns - lead])
        return SparseDesign(scaled, np.concatenate([np.ones(lead), -self._mean / self._scale]))

    def to_file_units(self, weights: Vector) -> tuple[Vector, Vector]:
        """The `coef` and `intercept` that give the same scores on rows as the file has them.

        `weights` has a row for each column of the design; `coef` has a row for each output.
        """
        coef = weights[self.lead :].T / self._scale
        return coef, np.asarray(weights[: self.lead].sum(axis=0) - coef @ self._mean)

    def from_file_units(self, coef: Vector, intercept: Vector) -> Vector:
        lead = np.asarray(intercept + coef @ self._mean)[None][: self.lead]
        return np.concatenate([lead, (coef * self._scale).T])

    def _standardized(self, matrix: Vector) -> DenseDesign:
        matrix[:, : self.lead] = 1
        matrix[:, self.lead :] -= self._mean
        matrix[:, self.lead :] /= self._scale
        return DenseDesign(matrix)


def _named(spec: ProblemSpec) -> str:
    return listing(spec.data) if isinstance(spec.data, tuple) else str(spec.data)


def _fits_dense(cells: int, entries: int) -> bool:
    return cells <= max(_DENSE_CELLS, 4 * entries)


def _require_agreement(census: Census) -> None:
    if len(census.split_from) > 1:
        raise BadInput(
            "problem.data names one file to split, but the nodes hold different files; "
            "give all of them the same one, or put {node} in the path of private files"
        )
    alike = {plain(fold(label)): label for label in census.classes}
    twins = [label for label in census.classes if alike[plain(fold(label))] != label]
    if twins and not census.has_exact_classes:
        other = alike[plain(fold(twins[0]))]
        log.warning("%a and %a count as two classes; spell them alike", twins[0], other)
    if len(labels := census.label_column) > 1:
        if None in labels:
            raise BadInput(
                "problem.data: some nodes have CSV columns, and others numbered features"
            )
        raise BadInput(
            f"the label is column {quoted(str(labels[0]))} at one node and "
            f"{quoted(str(labels[1]))} at another; name it in problem.label, "
            "and give all the files a header or none"
        )


def _lay_out_columns(census: Census, spare: int) -> tuple[Layout, Vector, Vector]:
    """The layout, and each feature's mean and deviation."""
    rows = census.moments.rows
    fields, ignored = [], {}
    means: list[float] = []
    variances: list[float] = []
    for name, column in census.columns.items():
        if column.numbers and column.categories:
            raise BadInput(
                f"column {quoted(name)} holds numbers at some nodes and text at others, such as "
                f"{quoted(max(column.categories))}; list it in problem.categorical, or that text "
                "in problem.missing"
            )
        if len(units := column.units) > 1:
            raise BadInput(
                f"column {quoted(name)} is in {units[0]} at one node and in {units[1]} at another; "
                "convert them to one unit"
            )
        if column.numbers:
            fields.append(Field(name, fill=column.mean, unit="".join(units)))
            means.append(column.mean)
            variances.append(column.squares / rows)
        elif column.categories:
            # The rows of nodes that lack the column count as missing too.
            counts = {key: count for key, count in column.categories.items() if key}
            if missing := rows - sum(counts.values()):
                counts[""] = missing
            fields.append(Field(name, list(counts), spare=spare))
            means += [count / rows for count in counts.values()]
            variances += [count / rows * abs(1 - count / rows) for count in counts.values()]
            means += [0.0] * spare
            variances += [_SPARE_VARIANCE] * spare
        else:
            ignored[name] = column.unusable or "it is empty"
    label = str(census.label_column[0])
    layout = Layout(len(means), census.classes, 0, fields, census.in_file, label, ignored)
    return layout, np.array(means), np.sqrt(variances)
