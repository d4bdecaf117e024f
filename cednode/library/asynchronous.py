"""A node for an asyncio program: hand in a gradient, get the next model."""

import logging
import math
import os
import signal
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from cednode.daemon.folder import SCRIPT
from cednode.daemon.node import Node, open_node
from cednode.daemon.run import Run
from cednode.daemon.supervision import report_error
from cednode.errors import BadInput, Interrupted, RunOver
from cednode.job import load_job
from cednode.job.rewrite import describe_choice
from cednode.library.timed_steps import TimedSteps
from cednode.peer import setup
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
            member = AsyncMember(running, preparation, parts.kept, lr)
            del preparation, model, start
            await member._join()
            overrun = None
            try:
                yield member
            except BaseException as error:
                if not isinstance(error, RunOver) or error is not member._overrun:
                    if member._run:
                        await member._run.break_off(
                            Interrupted("the loop has ended", signal.SIGINT)
                        )
                    raise
                overrun = error
            if member._run:
                await member._run.catch_up()
            running.network.raise_if_halted()
            await (run := member._run or await member._begin()).finish()
        if overrun and not run.prepared.learner.converged:
            raise overrun
        if overrun:
            log.warning("%s; the rest of the `with` block is skipped", overrun)
    except BaseException as error:
        report_error(error)
        raise


class AsyncMember:
    frozen: Vector

    def __init__(
        self,
        node: Node,
        preparation: LoopPreparation,
        kept: Mapping[str, Vector],
        lr: float | None,
    ) -> None:
        self.node = node.name
        self.nodes = node.job.graph.nodes
        self.rank = node.job.graph.rank[node.name]
        self.averages = node.job.finish == "average"
        self._node, self._kept, self._lr = node, kept, lr
        self._size = preparation.size
        self._preparation: LoopPreparation | None = preparation
        self._run: Run[Loop] | None = None  # once the timed steps are over
        self._timed = TimedSteps(np.empty(0), 0)
        self._overrun: RunOver | None = None

    @property
    def round(self) -> int:
        """The number of steps taken. After a crash, it starts at the checkpoint's."""
        return self._run.steps if self._run else self._timed.steps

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
        """A copy of the current model. After the run, it is the one that was saved."""
        return self._model.copy()

    @property
    def _model(self) -> Vector:
        if not self._run:
            return self._timed.start
        return self._node.peer.model if self._run.final_model is None else self._run.final_model

    async def step(
        self, gradient: ArrayLike, *, lr: float | None = None, loss: float | None = None
    ) -> Vector:
        """Takes this node's gradient at `x`, and returns the next `x`.

        `lr` must be the same at every node. `loss` is only for the history and the metrics.
        """
        return await self._step(gradient, lr, loss, overlaps=False)

    async def step_in_place(
        self, gradient: Callable[[], Vector], rates: Sequence[float], loss: float | None
    ) -> Vector:
        """`step` for frameworks: a rate for each group, and the node's own x back, to read only.

        `gradient` is called at most once. With rates that differ, its result is overwritten.
        """
        return await self._step_in_place(gradient, rates, loss, overlaps=False)

    async def _step(
        self, gradient: ArrayLike, lr: float | None, loss: float | None, overlaps: bool
    ) -> Vector:
        array = np.asarray(gradient)
        if array.shape != (self._size,) or array.dtype.kind not in "iuf":
            found = f"{array.dtype}{list(array.shape)}"
            raise ValueError(
                f"the gradient must be {self._size:,} numbers in a vector, not {found}"
            )
        lr = self._lr if lr is None else lr
        if lr is None and not self._node.job.method.gives_step:
            raise BadInput("no learning rate: pass lr, or give method.lr in the job")
        return (await self._step_in_place(lambda: array, [lr or 0.0], loss, overlaps)).copy()

    async def _step_in_place(
        self,
        gradient: Callable[[], Vector],
        rates: Sequence[float],
        loss: float | None,
        overlaps: bool,
    ) -> Vector:
        """`overlaps` suits a caller in another thread. One on the event loop would stall it."""
        if not all(0 <= rate < math.inf for rate in rates):
            raise ValueError(f"a learning rate is negative or not finite: {list(rates)}")
        if not (run := self._run):
            self._node.network.raise_if_halted()
            if self._timed.note_step() == self._node.job.timed_steps:
                await self._begin()
            return self._model
        if not await run.catch_up():
            return self._model  # the gradient and its rates were for another round
        loop, peer = run.prepared, self._node.peer
        if self.done:
            why = "within the tolerance" if loop.learner.converged else "as the job's `rounds` says"
            self._overrun = RunOver(
                f"the run is over after {peer.round:,} rounds, {why}; stop when `done` is true"
            )
            raise self._overrun
        loop.reported.loss = float(loss) if loss is not None and math.isfinite(loss) else None
        await (run.step_ahead if overlaps else run.step)(
            loop.prepare_step(peer.round, gradient, rates)
        )
        return peer.model

    async def _join(self) -> None:
        node, preparation = self._node, self._preparation
        assert preparation
        if node.is_resuming or not node.job.timed_steps:
            await self._begin()
            return
        start = await node.agree_on_start(preparation)
        log.info("the first %s steps are timed, and do not move the model", node.job.timed_steps)
        first = setup.result(setup.Survey, node.peer.agreed).steps_so_far
        self._timed = TimedSteps(start[: self._size], first)
        self.frozen = start[self._size :].copy()

    async def _begin(self) -> Run[Loop]:
        """Ends set-up."""
        node, job, preparation = self._node, self._node.job, self._preparation
        if not preparation:
            raise BadInput("this node's set-up has failed; join again")
        self._preparation = None
        if not node.is_resuming and len(self._timed.seconds) < job.timed_steps:
            log.warning("the loop has ended within its timed steps, so the model has not moved")
        loop, driver = await node.set_up(preparation, self._kept, True, self._timed.seconds)
        topics = {
            "compression": words.compression(loop.job, loop.learner),
            "method": words.method(job.method, loop.learner),
        }
        for topic, text in (topics | words.choice(describe_choice(job, loop.job))).items():
            log.info("%s: %s", topic, text)
        await (run := Run(node, loop, driver)).open()
        self._run, self.frozen, self._timed = run, loop.frozen, TimedSteps(np.empty(0), 0)
        if self._lr is None and job.method.gives_step:
            self._lr = loop.learner.method.base_rate
        return run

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
