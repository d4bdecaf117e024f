"""Keeps a node out of the children that its process forks, such as a DataLoader's workers.

A child has copies of all descriptors, but none of the threads. If it kept the folder's lock or the
port, a node that is killed could not start again for as long as the child lives. And if it
collected the parent's garbage, such as a call that failed, gRPC could wait for ever for a lock.
"""

import gc
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

_actions: dict[object, Callable[[], object]] = {}
_forking = threading.local()


@contextmanager
def in_children(action: Callable[[], object]) -> Iterator[None]:
    """Within this block, each forked child starts with the action."""
    _watch_forks()
    _actions[key := object()] = action
    try:
        yield
    finally:
        _actions.pop(key, None)


def disown(descriptor: int) -> None:
    """Lets go of it, but keeps its number taken: whatever owns it may still close that."""
    nothing = os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, descriptor, inheritable=False)
    os.close(nothing)


@cache
def _watch_forks() -> None:
    """From the first node on, since its garbage may outlive it."""
    os.register_at_fork(
        before=_hold_garbage, after_in_parent=_release_garbage, after_in_child=_start_child
    )


def _hold_garbage() -> None:
    """Other handlers run in the child before ours, and could set off a collection."""
    _forking.collects = gc.isenabled()
    gc.disable()


def _release_garbage() -> None:
    if getattr(_forking, "collects", False):
        gc.enable()


def _start_child() -> None:
    gc.freeze()
    _release_garbage()
    while _actions:
        _actions.popitem()[1]()
