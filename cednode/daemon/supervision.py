"""A node's line to the `cednode launch` that started it, if one did."""

import asyncio
import json
import os
import signal
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import TYPE_CHECKING

from cednode.daemon import forks
from cednode.errors import CednodeError, Interrupted

if TYPE_CHECKING:
    from cednode.daemon.node import Node

SUPERVISOR_FD = "CEDNODE_SUPERVISOR_FD"
_REPORT_EVERY = 0.2


def report_error(error: BaseException) -> None:
    if isinstance(error, CednodeError):
        _report(error=str(error), exit_code=error.exit_code, is_fault=bool(error.fault))


@asynccontextmanager
async def supervised(node: "Node") -> AsyncIterator[None]:
    if SUPERVISOR_FD not in os.environ:
        yield
        return
    loop, line = asyncio.get_running_loop(), int(os.environ[SUPERVISOR_FD])

    def orphaned() -> None:
        loop.remove_reader(line)
        node.network.halt(Interrupted("`cednode launch` has let go of this node", signal.SIGHUP))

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


async def _keep_reporting(node: "Node") -> None:
    last = None
    while True:
        if (state := _state(node)) != last:
            _report(**state)
        last = state
        await asyncio.sleep(_REPORT_EVERY)


def _state(node: "Node") -> dict[str, object]:
    return {"round": node.ledger.round, "loss": node.loss, "done": node.is_done}


def _report(**fields: object) -> None:
    if SUPERVISOR_FD in os.environ:
        with suppress(OSError):
            os.write(int(os.environ[SUPERVISOR_FD]), json.dumps(fields).encode() + b"\n")
