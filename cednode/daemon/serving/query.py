"""One request for predictions, from the bytes of its body to those of its answer, without I/O."""

from array import array
from collections.abc import Iterator
from itertools import islice
from typing import Any

import msgspec
import numpy as np

from cednode.daemon.serving.body import RowSplitter
from cednode.daemon.serving.live import Snapshot
from cednode.daemon.serving.refusal import Refused
from cednode.errors import BadInput
from cednode.predicting.features import Findings
from cednode.predicting.names import BadRow, Match
from cednode.vectors import Vector

MOST_SCORES = 100_000  # rows, times the classes if there are over two

_ROWS_AT_ONCE = 256
_SCORES_AT_ONCE = 1024


class Query:
    """All its rows get the same model. No answer is given unless all are good."""

    def __init__(self, model: Snapshot) -> None:
        self._predictor, self._reader = model
        layout = self._predictor.description.layout
        self._splitter = RowSplitter(len(layout.in_file) or layout.features)
        self._scores = array("d")
        self._warnings: dict[str, str] = {}
        self.rows = 0

    @property
    def held_bytes(self) -> int:
        return 8 * len(self._scores) + 4 * len(self._splitter.rest)

    def feed(self, data: bytes) -> None:
        arrived = self._splitter.feed(data)
        while rows := list(islice(arrived, _ROWS_AT_ONCE)):
            self._score(rows)

    def answer(self) -> Iterator[bytes]:
        """Its pieces, each of which takes a moment to make."""
        self._splitter.close()
        outputs = self._predictor.layers[-1][1].shape
        return self._pieces(np.frombuffer(self._scores).reshape(self.rows, *outputs))

    def _score(self, rows: list[Any]) -> None:
        found = Findings(warnings=self._warnings)
        features = self._reader.read(rows, found, _refuse_lack)
        try:
            found.require_no_fault(self.rows)
        except BadInput as error:
            raise Refused(400, str(error)) from None
        with np.errstate(all="ignore"):
            scores = self._predictor.scores(features)
        if not np.isfinite(scores).all():
            raise Refused(503, "the model gives no finite result; its training may be diverging")
        self._scores.frombytes(scores.tobytes())
        self.rows += len(rows)
        if self.rows > (most := MOST_SCORES // scores[0].size):
            raise Refused(413, f"this model answers at most {most:,} rows in one request")

    def _pieces(self, scores: Vector) -> Iterator[bytes]:
        predictor, classes = self._predictor, self._predictor.classes
        step = 1 + _SCORES_AT_ONCE // (len(classes) or 1)
        parts = [scores[start : start + step] for start in range(0, len(scores), step)]
        yield b'{"predictions":['
        for number, part in enumerate(parts):
            decided = predictor.decide(part).tolist()
            yield _items([classes[place] for place in decided] if classes else decided, number)
        if classes:
            yield b'],"probabilities":['
            for number, part in enumerate(parts):
                shares = predictor.probabilities(part).tolist()
                yield _items([dict(zip(classes, row, strict=True)) for row in shares], number)
        if self._warnings:
            yield b'],"warnings":[' + _items(list(self._warnings.values()), 0)
        yield b"]}\n"


def _refuse_lack(match: Match) -> None:
    """The caller would never learn that a column of theirs has gone unused."""
    raise BadRow(match.describe_lack() + " (a missing value is null)")


def _items(values: list[Any], number: int) -> bytes:
    return b"," * (number > 0) + msgspec.json.encode(values)[1:-1]
