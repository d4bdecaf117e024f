"""A node's line to the `cednode launch` or `cednode keep` that started it, if one did."""

import asyncio
import json
import logging
import os
import signal
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

import msgspec

from cednode.daemon import SUPERVISOR_FD, forks
from cednode.daemon.watching.state import NodeState
from cednode.errors import CednodeError, Interrupted, Revoked

log = logging.getLogger(__name__)

_REPORT_EVERY = 0.2


def report_error(error: BaseException) -> None:
    if isinstance(error, CednodeError):
        kind = {"is_fault": bool(error.fault), "is_revoked": isinstance(error, Revoked)}
        _report(error=str(error), exit_code=error.exit_code, **kind)


def warn_aloud(text: str) -> None:
    """For what the user of `launch` must see without opening a node's log."""
    log.warning("%s", text)
    _report(warning=text)


@asynccontextmanager
async def supervised(node: NodeState, halt: Callable[[CednodeError], None]) -> AsyncIterator[None]:
    if SUPERVISOR_FD not in os.environ:
        yield
        return
    loop, line = asyncio.get_running_loop(), int(os.environ[SUPERVISOR_FD])

    def listen() -> None:
        """The line closes when the supervisor stops the run, or dies. A byte says all are done."""
        is_open = False
        with suppress(OSError):
            is_open = bool(os.read(line, 4096))
        if not is_open:
            loop.remove_reader(line)
        # A script that joins again may still find the bytes that were meant for its last run.
        if not is_open or node.peer.is_done:
            halt(Interrupted("`cednode launch` has let go of this node", signal.SIGHUP))

    loop.add_reader(line, listen)
    reporting = asyncio.create_task(_keep_reporting(node))
    try:
        with forks.in_children(_leave_line):
            yield
    finally:
        reporting.cancel()
        _report(**_state(node))
        loop.remove_reader(line)


def _leave_line() -> None:
    if line := os.environ.pop(SUPERVISOR_FD, None):
        forks.disown(int(line))


async def _keep_reporting(node: NodeState) -> None:
    last = None
    while True:
        if (state := _state(node)) != last:
            _report(**state)
        last = state
        await asyncio.sleep(_REPORT_EVERY)


def _state(node: NodeState) -> dict[str, object]:
    peer, script = node.peer, msgspec.to_builtins(node.script)
    return {"round": peer.round, "loss": node.loss, "done": peer.is_done, "script": script}


def _report(**fields: object) -> None:
    if SUPERVISOR_FD in os.environ:
        with suppress(OSError):
            os.write(int(os.environ[SUPERVISOR_FD]), json.dumps(fields).encode() + b"\n")
