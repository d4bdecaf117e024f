"""Polls a node's logs beside its steps."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from functools import partial

import numpy as np

from cednode.daemon.memory import return_free_memory
from cednode.daemon.node import Node
from cednode.errors import CednodeError
from cednode.peer.set_up.trainer import Trainer
from cednode.problems.logs.follower import Follower
from cednode.vectors import Vector

_BOOKMARK = "bookmark"
_EVERY = 0.5  # seconds, at least
# Of a core, at most: to find that nothing is new, and to take in rows that trickle
_LOOKING, _READING = 0.005, 0.05


def resume(follower: Follower, node: Node) -> None:
    if _BOOKMARK in node.restored_arrays:
        follower.resume(node.restored_arrays[_BOOKMARK].tobytes())


def packed(follower: Follower) -> dict[str, Vector]:
    return {_BOOKMARK: np.frombuffer(follower.bookmark, np.uint8)}


@asynccontextmanager
async def following(follower: Follower, node: Node, trainer: Trainer) -> AsyncIterator[None]:
    return_free_memory()
    _add_readings(follower, node)
    node.state.script.update(follower.scores.figures)

    def stop_node(task: asyncio.Task[None]) -> None:
        """A node that no longer reads must not look well."""
        if not task.cancelled():
            node.network.halt(CednodeError(f"the logs cannot be followed: {task.exception()!r}"))

    polling = asyncio.create_task(_keep_polling(follower, node, trainer))
    polling.add_done_callback(stop_node)
    try:
        yield
    finally:
        polling.cancel()
        await node.worker.run_aside(follower.close)


async def _keep_polling(follower: Follower, node: Node, trainer: Trainer) -> None:
    while True:
        changes, pause, allowed = follower.poll(trainer.x.copy()), 0.0, _LOOKING
        while True:
            share, seconds = await node.worker.run_aside(partial(_timed_next, changes))
            if share is None:
                break
            node.state.script.update(follower.scores.figures)
            if share:
                node.state.tally.health.forget(share)
                node.peer.notice_new_rows(share)
                return_free_memory()
            pause, allowed = seconds, _READING  # the last piece, so that a backlog costs no pause
        await asyncio.sleep(max(_EVERY, (pause + seconds) / allowed))


def _timed_next(changes: Iterator[float]) -> tuple[float | None, float]:
    started = time.thread_time()
    return next(changes, None), time.thread_time() - started


def _add_readings(follower: Follower, node: Node) -> None:
    seen = follower.seen
    node.state.readings |= {
        "rows_total": ("Rows taken from the logs", lambda: seen.rows),
        "bad_rows_total": ("Rows of the logs that could not be read", lambda: seen.bad_rows),
        "unknown_class_rows_total": (
            "Rows of a class that the run does not have",
            lambda: seen.rows_of_unknown_class,
        ),
        "window_rows": ("Rows in the window", lambda: len(follower.window)),
        "unreadable_files": ("Logs that cannot be read at all", lambda: follower.unreadable_files),
    }
