"""A node as a process of its own: its event loop and its signals."""

import asyncio
import logging
import signal
import time
from contextlib import AbstractAsyncContextManager, nullcontext
from pathlib import Path

import uvloop

from cednode.daemon import forks
from cednode.daemon.node import Node, open_node
from cednode.daemon.training import train
from cednode.errors import BadInput, Interrupted, Leaving
from cednode.job import Job
from cednode.problems.encoding import NO_ROWS

log = logging.getLogger(__name__)

_LONGEST_WAIT = 30.0  # seconds; well under the usual peer_timeout


def run_node(job: Job, name: str, out: Path) -> None:
    """A fleet that follows logs is set up again until some node has rows."""
    job.require_problem()
    wait = 1.0
    while True:
        try:
            return uvloop.run(_run(job, name, out))
        except BadInput as error:
            if not (job.follows and NO_ROWS in str(error)):
                raise
        log.warning("%s; trying again in %gs", NO_ROWS, wait)
        _restore_signals()
        time.sleep(wait)
        wait = min(2 * wait, _LONGEST_WAIT, job.peer_timeout / 2)


async def _run(job: Job, name: str, out: Path) -> None:
    async with open_node(job, name, out) as node:
        for number in (signal.SIGINT, signal.SIGTERM):
            cause = Interrupted(
                f"stopped by {number.name}; run the same command again to resume", number
            )
            if job.on_peer_loss == "evict":
                cause = Leaving(
                    f"left the run on {number.name}; run the same command again to return", number
                )
            asyncio.get_running_loop().add_signal_handler(number, node.network.halt, cause)
        pause = Interrupted("paused by SIGHUP; run the same command again to resume", signal.SIGHUP)
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
            asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, node.network.halt, pause)
        with forks.in_children(_restore_signals):
            async with _serving(node):
                await train(node)


def _serving(node: Node) -> AbstractAsyncContextManager[object]:
    if not node.job.topology.host(node.name).serve:
        return nullcontext()
    from cednode.daemon.serving.server import serving  # other nodes are spared its memory

    return serving(node)


def _restore_signals() -> None:
    """Otherwise a signal to an objective's worker would reach the node's loop and stop it."""
    signal.set_wakeup_fd(-1)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, signal.SIG_DFL)
