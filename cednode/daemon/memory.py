"""Keeps a node small after it has read rows."""

import ctypes
from contextlib import suppress

_C = ctypes.CDLL(None)


def return_free_memory() -> None:
    """glibc would keep what reading has needed, which may be as much as the rows."""
    with suppress(AttributeError):
        _C.malloc_trim(0)
