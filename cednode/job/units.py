"""Quantities with units."""

from cednode.job.document import Value

_SECONDS = {"": 1.0, "us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "m": 60.0, "min": 60.0}
_SECONDS |= {"h": 3600.0, "d": 86400.0}
_LONGEST = 365 * 86400.0


def duration(value: Value, least: float = 0.0) -> float:
    """In seconds."""
    what = f"a duration from {least:g}s to a year, such as 500ms, 60s or 5min"
    if not least <= (seconds := value.quantity(_SECONDS, what)) <= _LONGEST:
        value.expected(what)
    return seconds
