"""A node's rounds with their record and their model file, for a job's problem and a loop alike."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Generic

from cednode.daemon.driver import Driver
from cednode.daemon.node import Node
from cednode.daemon.recorder import Recorder
from cednode.errors import BadInput, listing
from cednode.methods import Gradient
from cednode.peer.preparation import P
from cednode.results.files import MODEL
from cednode.results.model import save_model
from cednode.vectors import Vector

log = logging.getLogger(__name__)


class Run(Generic[P]):
    def __init__(self, node: Node, prepared: P, driver: Driver) -> None:
        """Takes what `Node.set_up` returns. Call `open` before the first step."""
        self.node = node
        self.prepared = prepared
        self._driver = driver
        self._recorder = Recorder(node, prepared)
        self._rest_of_round: asyncio.Task[None] | None = None
        self.steps = node.peer.steps  # as the caller last saw them
        self.final_model: Vector | None = None

    async def open(self) -> None:
        await self._recorder.open()

    async def step(self, gradient: Gradient) -> None:
        if await self._driver.step(gradient):
            await self._driver.complete()
        self.steps = self.node.peer.steps
        await self._recorder.note()

    async def step_ahead(self, gradient: Gradient) -> None:
        """May leave the rest of the round to a task, so call `catch_up` before the next step."""
        is_released = await self._driver.step(gradient)
        self.steps = self.node.peer.steps + is_released
        if is_released:
            self._driver.stopwatch.caller_waits_since = math.inf
            self._rest_of_round = asyncio.create_task(self._complete())
        else:
            await self._recorder.note()

    async def catch_up(self) -> bool:
        """Returns False if the node has meanwhile joined others, and taken over their round."""
        if not (task := self._rest_of_round):
            return True
        self._driver.stopwatch.caller_waits_since = time.monotonic()
        await asyncio.wait([task])
        self._rest_of_round = None
        task.result()
        seen, self.steps = self.steps, self.node.peer.steps
        return seen == self.steps

    async def _complete(self) -> None:
        await asyncio.sleep(0)  # the caller's thread is woken first
        await self._driver.complete()
        await self._recorder.note()

    async def break_off(self, cause: BaseException) -> None:
        """Brings a round that is under way to rest, so that its state can be saved."""
        if task := self._rest_of_round:
            self.node.network.halt(cause)
            await asyncio.gather(task, return_exceptions=True)

    async def finish(self, scores: Callable[[Vector], Mapping[str, float]] = lambda x: {}) -> None:
        node, prepared, driver = self.node, self.prepared, self._driver
        await self.catch_up()
        # A loop may have caught an error from `step`.
        if driver.failure:
            raise driver.failure
        if driver.is_mid_round:
            raise BadInput(f"round {node.peer.round:,} was begun and not ended")
        await self._recorder.close()
        started = time.monotonic()
        self.final_model = x = await driver.conclude()
        if node.job.finish == "average":
            node.state.tally.seconds += time.monotonic() - started
        elif node.peer.due_round <= 0 < len(node.job.graph.edges) and prepared.learner.local:
            log.warning(
                "the run has ended before any message was due, so no node has learned from another"
            )
        save = partial(save_model, node.folder.path / MODEL, x)
        await node.worker.run_aside(lambda: save(prepared.export(x), prepared.learner.covers))
        self._recorder.announce(await node.worker.run_aside(partial(scores, x)))
        node.state.phase = "finished"
        if unconfirmed := await driver.finish():
            log.warning(
                "this node's model is complete, but %s did not confirm the last round; "
                "if that node is unfinished, run this one again beside it",
                listing(unconfirmed),
            )
        await self._recorder.count_the_end()
