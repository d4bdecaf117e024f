"""The lines that `cednode predict` prints."""

import csv
import io
import re
from collections.abc import Sequence

import numpy as np

from cednode.problems.predictor import Predictor
from cednode.problems.sparse import SparseRows
from cednode.problems.table import NUMBER


class Labels:
    header: Sequence[str] = ()
    gap = ""  # for a row that cannot be read

    def __init__(self, predictor: Predictor) -> None:
        self._predictor = predictor

    def lines(self, features: SparseRows) -> list[str]:
        return self._predictor.lines(self._predictor.scores(features))

    def with_gaps(self, lines: list[str], unread: Sequence[int]) -> list[str]:
        """`unread` is as in a Table."""
        return list(np.insert(np.array(lines, object), list(unread), self.gap)) if unread else lines


class Probabilities(Labels):
    """CSV. Readers of it pass over an empty line, so a gap is a row of empty cells."""

    def __init__(self, predictor: Predictor) -> None:
        super().__init__(predictor)
        predictor.require_classes()
        csv.writer(line := io.StringIO()).writerow(map(_as_text, predictor.classes))
        self.header = line.getvalue().splitlines()
        self.gap = "," * (len(predictor.classes) - 1)

    def lines(self, features: SparseRows) -> list[str]:
        shares = self._predictor.probabilities(self._predictor.scores(features))
        return [",".join(map(repr, row)) for row in shares.tolist()]


def _as_text(label: str) -> str:
    """A spreadsheet would run a formula, also after what it takes for its own delimiter."""
    label = " ".join(label.splitlines())
    if re.fullmatch(NUMBER, label):
        return label
    return re.sub(r'(?:^|(?<=[;\t]))(?=[\s"]*[-=+@])', "'", label)
