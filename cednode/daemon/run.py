"""A node's rounds with their record and their model file, for a job's problem and a loop alike."""

import logging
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

log = logging.getLogger(__name__)


class Run(Generic[P]):
    def __init__(self, node: Node, prepared: P, driver: Driver) -> None:
        """Takes what `Node.set_up` returns. Call `open` before the first step."""
        self.node = node
        self.prepared = prepared
        self._driver = driver
        self._recorder = Recorder(node, prepared)

    async def open(self) -> None:
        await self._recorder.open()

    async def step(self, gradient: Gradient) -> None:
        await self._driver.step(gradient)
        await self._recorder.note()

    async def finish(self, scores: Callable[[], Mapping[str, float]] = dict) -> None:
        node, prepared, driver = self.node, self.prepared, self._driver
        # A loop may have caught an error from `step`.
        if driver.failure:
            raise driver.failure
        if driver.is_mid_round:
            raise BadInput(f"round {node.peer.round:,} was begun and not ended")
        await self._recorder.close()
        save = partial(save_model, node.folder.path / MODEL, prepared.x)
        await node.worker.run_aside(lambda: save(prepared.export(), prepared.learner.covers))
        self._recorder.announce(await node.worker.run_aside(scores))
        node.state.phase = "finished"
        if unconfirmed := await driver.finish():
            log.warning(
                "this node's model is complete, but %s did not confirm the last round; "
                "if that node is unfinished, run this one again beside it",
                listing(unconfirmed),
            )
        await self._recorder.count_last_bytes()
