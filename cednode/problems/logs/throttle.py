"""Keeps a log full of bad rows from filling the node's own."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Gate = Callable[[object], bool]  # whether a warning with this template is shown

_EVERY = 3600.0  # seconds

_gate: ContextVar[Gate | None] = ContextVar("gate", default=None)


def hourly(now: Callable[[], float]) -> Gate:
    shown: dict[object, float] = {}

    def is_due(template: object) -> bool:
        if due := abs(now() - shown.get(template, -math.inf)) >= _EVERY:
            shown[template] = now()
        return due

    return is_due


def never(template: object) -> bool:
    return False


@contextmanager
def warning(gate: Gate) -> Iterator[None]:
    """For the readers in this thread."""
    token = _gate.set(gate)
    try:
        yield
    finally:
        _gate.reset(token)


def install() -> None:
    """A logger's filter does not see its children's records, so each needs its own."""
    for name in list(logging.root.manager.loggerDict):
        if name.startswith(("cednode.problems.", "cednode.text")):
            logging.getLogger(name).addFilter(_passes)


def _passes(record: logging.LogRecord) -> bool:
    return not (gate := _gate.get()) or gate(record.msg)
