"""Keeps a node out of the children that its process forks, such as a DataLoader's workers.

A child has copies of all descriptors, but none of the threads. If it kept the folder's lock or the
port, a node that is killed could not start again for as long as the child lives.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_actions: dict[object, Callable[[], object]] = {}


@contextmanager
def in_children(action: Callable[[], object]) -> Iterator[None]:
    """Within this block, each forked child starts with the action."""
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


def _start_child() -> None:
    while _actions:
        _actions.popitem()[1]()


os.register_at_fork(after_in_child=_start_child)
