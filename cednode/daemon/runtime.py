"""gRPC's settings for a whole process. It reads them from the environment, at its first use."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from cednode.errors import BadInput

log = logging.getLogger(__name__)

ENVIRONMENT = {
    # Its fork handlers restart its threads in each child, where they abort a third of them.
    "GRPC_ENABLE_FORK_SUPPORT": "0",
    # Below this level it reports each neighbor that leaves. `NONE` would hide why it aborts.
    "GRPC_VERBOSITY": "ERROR",
}

_started_by: int | None = None  # a process id


def require_own_grpc() -> None:
    if _started_by not in (None, os.getpid()):
        raise BadInput(
            "this process was forked from one that had joined a run, so gRPC cannot work in it; "
            "fork before joining, or use multiprocessing's start method 'spawn'"
        )


@contextmanager
def starting_grpc() -> Iterator[None]:
    """Make gRPC's server in this block. The user's settings win, and ours leave no trace."""
    global _started_by
    require_own_grpc()
    added = {} if _started_by else {k: v for k, v in ENVIRONMENT.items() if k not in os.environ}
    if "GRPC_ENABLE_FORK_SUPPORT" in added and _has_grpc_threads():
        os.register_at_fork(before=_warn_of_fork)
    os.environ.update(added)
    _started_by = os.getpid()
    try:
        yield
    finally:
        for name in added:
            del os.environ[name]


def _has_grpc_threads() -> bool:
    with suppress(OSError):
        names = [path.read_text() for path in Path("/proc/self/task").glob("*/comm")]
        return "event_engine\n" in names
    return False


@cache
def _warn_of_fork() -> None:
    log.warning(
        "this program used gRPC before it joined the run, so a forked child may abort; "
        "start it with GRPC_ENABLE_FORK_SUPPORT=0, as `cednode launch` does"
    )
