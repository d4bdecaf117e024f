"""A trained model in the user's own program, with the methods of scikit-learn's."""

import logging
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cednode.errors import BadInput, listing, quoted
from cednode.predicting.features import Findings
from cednode.predicting.names import BadRow, Match
from cednode.predicting.rows import row_reader
from cednode.problems.layout import Layout
from cednode.problems.model_file import load_predictor
from cednode.problems.predictor import Predictor
from cednode.problems.table import NUMBER
from cednode.results.files import CHECKPOINT, MODEL
from cednode.vectors import Vector

log = logging.getLogger(__name__)

_ROWS_AT_ONCE = 1024


def load_model(path: str | os.PathLike[str]) -> "Model":
    """`path` is a node's model.npz, or the folder that holds it."""
    return Model(load_predictor(find_model(Path(path))))


def find_model(given: Path) -> Path:
    path = given / MODEL if given.is_dir() else given
    if path.name == MODEL and not path.exists() and (path.parent / CHECKPOINT).exists():
        raise BadInput(
            f"{path} is written when the run ends; for the model so far, use `cednode export JOB "
            f"--node {path.absolute().parent.name} --out {path.absolute().parents[1]} --to now.npz`"
        )
    return path


class Model:
    """Its rows are a list of objects by column name, an array or a data frame."""

    def __init__(self, predictor: Predictor) -> None:
        self._predictor = predictor
        self._reader = row_reader(predictor.description)

    @property
    def classes_(self) -> NDArray[Any]:
        """Numbers if all the labels are, else text."""
        if not (labels := self._predictor.classes):
            raise AttributeError("this model is a regression, and has no classes_")
        if not all(re.fullmatch(NUMBER, label) for label in labels):
            return np.array(labels)
        numbers = np.array(labels, np.float64)
        if len(set(numbers)) < len(labels) or np.abs(numbers).max() >= 2**53:
            return np.array(labels)
        return numbers if (numbers % 1).any() else numbers.astype(np.int64)

    def predict(self, rows: Any) -> NDArray[Any]:
        """One of `classes_` for each row, or an amount."""
        decided = self._predictor.decide(self._scores(rows))
        return self.classes_[decided] if self._predictor.classes else decided

    def predict_proba(self, rows: Any) -> Vector:
        """A row for each row, and a column for each of `classes_`."""
        self._predictor.require_classes()
        return self._predictor.probabilities(self._scores(rows))

    def _scores(self, given: Any) -> Vector:
        predictor, lacking, warnings = self._predictor, Counter[str](), dict[str, str]()

        def on_lack(match: Match) -> None:
            if match.strangers:
                raise BadRow(match.describe_lack() + " (a missing value is None)")
            lacking.update(match.absent)

        rows, count = iter(_rows_in(given, predictor.description.layout)), 0
        scores: list[Vector] = [np.zeros((0, *predictor.layers[-1][1].shape))]
        while some := list(islice(rows, _ROWS_AT_ONCE)):
            features = self._reader.read(some, found := Findings(warnings=warnings), on_lack)
            found.require_no_fault(count)
            scores.append(predictor.scores(features))
            count += len(some)
        if absent := [name for name, times in lacking.items() if times == count]:
            raise BadInput(
                f"no row has the column {listing(map(quoted, absent))} (a missing value is None)"
            )
        for warning in warnings.values():
            log.warning("%s", warning)
        return np.concatenate(scores)


def _rows_in(given: Any, layout: Layout) -> Iterable[Any]:
    """pandas, Polars, Arrow and SciPy are known by their methods, and never imported."""
    if hasattr(given, "to_pylist"):
        return list(given.to_pylist())
    if hasattr(given, "columns"):
        return _of_frame(given, layout)
    if hasattr(given, "tocsr"):
        return _of_sparse(given.tocsr(), layout)
    if isinstance(given, np.matrix):  # whose rows are matrices
        given = np.asarray(given)
    if isinstance(given, np.ndarray) and given.dtype.names:
        return [dict(zip(given.dtype.names, row, strict=True)) for row in given.tolist()]
    if isinstance(given, np.ndarray) and given.ndim > 1:
        return (row.ravel().tolist() for row in given)
    if isinstance(given, Mapping | str | bytes) or not isinstance(given, Iterable):
        raise BadInput(
            f"expected a list of rows, an array or a data frame, not a {type(given).__name__}; "
            "put a single row into a list"
        )
    return given


def _of_frame(frame: Any, layout: Layout) -> Iterable[Any]:
    """As in a file, columns match by position unless they have names here and in training."""
    names = list(frame.columns)
    if twice := [str(name) for name, times in Counter(names).items() if times > 1]:
        raise BadInput(f"the data frame has the column {listing(map(quoted, twice))} twice")
    if not names:
        raise BadInput("the data frame has no columns")
    rows = zip(*(frame[name].to_list() for name in names), strict=True)
    is_unnamed = layout.fields is None or layout.label.startswith("column ")
    if is_unnamed or (names == list(range(len(names))) and "0" not in layout.in_file):
        return rows
    return (dict(zip(names, row, strict=True)) for row in rows)


def _of_sparse(matrix: Any, layout: Layout) -> Iterator[Any]:
    if layout.fields is not None or matrix.shape[1] != layout.features:
        yield from (matrix[[row]].toarray()[0].tolist() for row in range(matrix.shape[0]))
        return
    (matrix := matrix.astype(np.float64)).sum_duplicates()
    for start, end in zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True):
        indices = matrix.indices[start:end] + layout.first_index
        yield dict(zip(indices.tolist(), matrix.data[start:end].tolist(), strict=True))
