"""A node for an asyncio program: hand in a gradient, get the next model."""

import logging
import math
import os
import signal
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from cednode.daemon.folder import SCRIPT
from cednode.daemon.node import open_node
from cednode.daemon.run import Run
from cednode.daemon.supervision import report_error
from cednode.errors import BadInput, Interrupted, RunOver
from cednode.job import load_job
from cednode.peer.loop import Loop, LoopPreparation, Parts
from cednode.results import words
from cednode.vectors import Vector, as_model

__all__ = ["AsyncMember", "Parts", "PathLike", "join_async"]

log = logging.getLogger(__name__)

PathLike = str | os.PathLike[str]


@asynccontextmanager
async def join_async(
    start: ArrayLike,
    *,
    job: PathLike | None = None,
    node: str | None = None,
    out: PathLike | None = None,
    lr: float | None = None,
    parts: Parts | None = None,
) -> AsyncIterator["AsyncMember"]:
    """Joins a job as one of its nodes. `cednode.join` describes the arguments."""
    try:
        model = as_model(start)
        loaded = load_job(Path(_setting("job", job)))
        loaded = loaded.on_ports_from(int(os.environ.get("CEDNODE_PORT") or 0))
        parts = parts or Parts([model.size])
        choices = {"lr": lr, "model": (model.size, model.dtype.name, *parts.groups)}
        async with open_node(
            loaded,
            _setting("node", node),
            Path(_setting("out", out)),
            {SCRIPT + name: str(choice) for name, choice in choices.items()},
        ) as running:
            preparation = LoopPreparation(loaded, running.name, model, parts, lr, running.restart)
            loop, driver = await running.set_up(preparation, parts.kept, own_rates=True)
            del preparation, model, start
            log.info("compression: %s", words.compression(loaded, loop.learner))
            log.info("method: %s", words.method(loaded.method, loop.learner))
            await (run := Run(running, loop, driver)).open()
            member = AsyncMember(run, lr)
            overrun = None
            try:
                yield member
            except RunOver as error:
                if error is not member._overrun:
                    raise
                overrun = error
            running.network.raise_if_halted()
            await run.finish()
        if overrun and not loop.learner.converged:
            raise overrun
        if overrun:
            log.warning("%s; the rest of the `with` block is skipped", overrun)
    except BaseException as error:
        report_error(error)
        raise


class AsyncMember:
    def __init__(self, run: Run[Loop], lr: float | None) -> None:
        node, loop, job = run.node, run.prepared, run.node.job
        self.node = node.name
        self.nodes = job.graph.nodes
        self.rank = job.graph.rank[node.name]
        self.frozen = loop.frozen
        self._run, self._node, self._loop = run, node, loop
        self._lr = loop.learner.method.base_rate if lr is None and job.method.gives_step else lr
        self._size = loop.x.size
        self._overrun: RunOver | None = None

    @property
    def round(self) -> int:
        """The number of steps taken. After a crash, it starts at the checkpoint's."""
        return self._node.peer.round

    @property
    def done(self) -> bool:
        """Whether the job's `rounds` or its `tolerance` is reached."""
        return self._node.peer.is_at_end

    @property
    def covers(self) -> Sequence[str]:
        """The nodes whose data the model learns from."""
        return self._node.peer.covers

    @property
    def x(self) -> Vector:
        """A copy of the current model."""
        return self._loop.x.copy()

    async def step(
        self, gradient: ArrayLike, *, lr: float | None = None, loss: float | None = None
    ) -> Vector:
        """Takes this node's gradient at `x`, and returns the next `x`.

        `lr` must be the same at every node. `loss` is only for the history and the metrics.
        """
        array = np.asarray(gradient)
        if array.shape != (self._size,) or array.dtype.kind not in "iuf":
            found = f"{array.dtype}{list(array.shape)}"
            raise ValueError(
                f"the gradient must be {self._size:,} numbers in a vector, not {found}"
            )
        if lr is None and (lr := self._lr) is None:
            raise BadInput("no learning rate: pass lr, or give method.lr in the job")
        return (await self.step_in_place(lambda: array, [lr], loss)).copy()

    async def step_in_place(
        self, gradient: Callable[[], Vector], rates: Sequence[float], loss: float | None
    ) -> Vector:
        """`step` for frameworks: a rate for each group, and the node's own x back, to read only.

        `gradient` is called at most once. With rates that differ, its result is overwritten.
        """
        loop = self._loop
        if self.done:
            why = "within the tolerance" if loop.learner.converged else "as the job's `rounds` says"
            self._overrun = RunOver(
                f"the run is over after {self.round:,} rounds, {why}; stop when `done` is true"
            )
            raise self._overrun
        if not all(0 <= rate < math.inf for rate in rates):
            raise ValueError(f"a learning rate is negative or not finite: {list(rates)}")
        loop.reported.loss = float(loss) if loss is not None and math.isfinite(loss) else None
        await self._run.step(loop.prepare_step(self.round, gradient, rates))
        return loop.x

    def interrupt(self) -> None:
        """Makes a step that is waiting for the neighbors raise."""
        self._node.network.halt(Interrupted("the program was interrupted", signal.SIGINT))


def _setting(name: str, given: PathLike | None) -> str:
    variable = f"CEDNODE_{name.upper()}"
    if given is None and variable not in os.environ:
        raise BadInput(
            f"no {name}: pass {name}=..., set {variable}, or start the script with "
            "`cednode launch JOB --out DIR -- python SCRIPT`"
        )
    return os.environ[variable] if given is None else os.fspath(given)
