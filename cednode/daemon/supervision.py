"""A node's line to the `cednode launch` that started it, if one did."""

import asyncio
import json
import os
import signal
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

import msgspec

from cednode.daemon import forks
from cednode.daemon.state import NodeState
from cednode.errors import CednodeError, Interrupted

SUPERVISOR_FD = "CEDNODE_SUPERVISOR_FD"
_REPORT_EVERY = 0.2


def report_error(error: BaseException) -> None:
    if isinstance(error, CednodeError):
        _report(error=str(error), exit_code=error.exit_code, is_fault=bool(error.fault))


@asynccontextmanager
async def supervised(node: NodeState, halt: Callable[[CednodeError], None]) -> AsyncIterator[None]:
    if SUPERVISOR_FD not in os.environ:
        yield
        return
    loop, line = asyncio.get_running_loop(), int(os.environ[SUPERVISOR_FD])

    def orphaned() -> None:
        loop.remove_reader(line)
        halt(Interrupted("`cednode launch` has let go of this node", signal.SIGHUP))

    # The supervisor never writes, so the socket turns readable only when it hangs up or dies.
    loop.add_reader(line, orphaned)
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
