"""A node as a process: its event loop, its signals, and its pipes to `cednode launch`."""

import asyncio
import json
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

import uvloop

from cednode.daemon.node import Node, open_node
from cednode.daemon.training import train
from cednode.errors import Interrupted
from cednode.job import Job

_REPORT_EVERY = 0.2


def run_node(job: Job, name: str, out: Path, supervised: bool) -> None:
    uvloop.run(_run(job, name, out, supervised))


def report(**fields: object) -> None:
    """A line for the supervisor, which may be gone."""
    with suppress(OSError):
        os.write(sys.stdout.fileno(), json.dumps(fields).encode() + b"\n")


async def _run(job: Job, name: str, out: Path, supervised: bool) -> None:
    loop = asyncio.get_running_loop()
    async with open_node(job, name, out) as node:
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, _interrupt, node, number)
        if not supervised:
            return await train(node)
        # The supervisor never writes, so this pipe becomes readable only when it has died.
        loop.add_reader(sys.stdin.fileno(), _orphaned, node)
        reporting = asyncio.create_task(_keep_reporting(node))
        try:
            await train(node)
        finally:
            reporting.cancel()


def _interrupt(node: Node, number: signal.Signals) -> None:
    message = f"stopped by {number.name}; run the same command again to resume"
    node.network.halt(Interrupted(message, number))


def _orphaned(node: Node) -> None:
    asyncio.get_running_loop().remove_reader(sys.stdin.fileno())
    _interrupt(node, signal.SIGHUP)


async def _keep_reporting(node: Node) -> None:
    last = None
    while True:
        state = {"round": node.ledger.round, "loss": node.loss, "done": node.is_done}
        if state != last:
            report(**state)
        last = state
        await asyncio.sleep(_REPORT_EVERY)
