"""The model that a node has right now, and never one in the middle of a step."""

import time
from typing import NamedTuple

from cednode.daemon.node import Node
from cednode.daemon.serving.refusal import Refused
from cednode.predicting.rows import NamedRows, NumberedRows, row_reader
from cednode.problems.predictor import Predictor
from cednode.vectors import Vector

_KEPT_FOR = 50  # times as long as it took to convert a model


class Snapshot(NamedTuple):
    predictor: Predictor
    reader: NamedRows | NumberedRows


class LiveModel:
    """For the event loop only. A step there is whole whenever this runs; one in a thread is not."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._before_step: Vector | None = None
        self._snapshot: Snapshot | None = None
        self._good_until = 0.0
        node.worker.before_thread = self._copy

    def now(self) -> Snapshot:
        if not (prepared := self._node.prepared):
            raise Refused(503, "this node is still setting up", ("Retry-After", "1"))
        if self._snapshot and time.monotonic() < self._good_until:
            return self._snapshot
        started = time.thread_time()
        x = self._before_step if self._node.worker.is_in_thread else prepared.x
        # `from_arrays` copies, so later steps leave it alone.
        predictor = Predictor.from_arrays(prepared.export(x))
        self._good_until = time.monotonic() + _KEPT_FOR * (time.thread_time() - started)
        old = self._snapshot
        is_alike = old and old.predictor.description == predictor.description
        reader = old.reader if old and is_alike else row_reader(predictor.description)
        self._snapshot = Snapshot(predictor, reader)
        return self._snapshot

    def _copy(self) -> None:
        if prepared := self._node.prepared:
            self._before_step = prepared.x.copy()
