"""A node for an asyncio program: hand in a gradient, get the next model."""

import logging
import math
import os
import signal
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate, pairwise
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from cednode.daemon.folder import SCRIPT
from cednode.daemon.journal import Journal
from cednode.daemon.node import Node, open_node
from cednode.daemon.supervision import report_error
from cednode.errors import BadInput, Interrupted, RunOver
from cednode.job import load_job
from cednode.methods import METHODS, Schedule
from cednode.peer import setup
from cednode.peer.agent import make_learner
from cednode.peer.riders import GivenRates
from cednode.peer.setup import Restart, Start, Survey
from cednode.problems.census import Census
from cednode.problems.moments import Moments
from cednode.results import words
from cednode.results.files import MODEL
from cednode.results.model import save_model
from cednode.vectors import Vector, as_model

log = logging.getLogger(__name__)

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Parts:
    """For a framework whose model is more than one flat vector."""

    groups: Sequence[int]  # the sizes of slices with their own learning rates; the rest is frozen
    kept: Mapping[str, Vector] = field(default_factory=dict)  # saved and restored, in place
    rule: str = "safe"  # for CED-EF's parameters, unless the job names a rule or gives some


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
            member = AsyncMember(running, lr, parts)
            await member._set_up(model)
            del model, start
            overrun = None
            try:
                yield member
            except RunOver as error:
                if error is not member._overrun:
                    raise
                overrun = error
            await member._finish()
        if overrun and not running.learner.converged:
            raise overrun
        if overrun:
            log.warning("%s; the rest of the `with` block is skipped", overrun)
    except BaseException as error:
        report_error(error)
        raise


class AsyncMember:
    def __init__(self, node: Node, lr: float | None, parts: Parts) -> None:
        job = node.job
        if not METHODS[job.method.name].takes_given_gradients:
            raise BadInput(f"method.name: {job.method.name} cannot take a gradient from outside")
        self.node = node.name
        self.nodes = job.graph.nodes
        self.rank = job.graph.rank[node.name]
        self._node = node
        self._lr = lr
        self._kept = parts.kept
        self._brisk = job.method.is_brisk(parts.rule)
        self._size = sum(parts.groups)
        self._rates = GivenRates(
            [slice(*ends) for ends in pairwise([0, *accumulate(parts.groups)])]
        )
        self._loss: float | None = None
        self._overrun: RunOver | None = None
        self._journal = Journal(node, lambda: self._loss, lambda: self._loss)

    @property
    def round(self) -> int:
        """The number of steps taken. After a crash, it starts at the checkpoint's."""
        return self._node.ledger.round

    @property
    def done(self) -> bool:
        """Whether the job's `rounds` or its `tolerance` is reached."""
        return self._node.at_end

    @property
    def covers(self) -> Sequence[str]:
        """The nodes whose data the model learns from."""
        return self._node.covers

    @property
    def x(self) -> Vector:
        """A copy of the current model."""
        return self._node.learner.method.x.copy()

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
        node = self._node
        if self.done:
            why = "within the tolerance" if node.learner.converged else "as the job's `rounds` says"
            self._overrun = RunOver(
                f"the run is over after {self.round:,} rounds, {why}; stop when `done` is true"
            )
            raise self._overrun
        if not all(0 <= rate < math.inf for rate in rates):
            raise ValueError(f"a learning rate is negative or not finite: {list(rates)}")
        pace = (node.job.method.schedule or Schedule()).pace(self.round)
        # Rounded, because the last bit of a scheduler's cosine differs between machines.
        wanted = self._rates.wanted = (pace * np.array(rates)).astype(np.float32).astype(np.float64)

        def scaled_gradient(x: Vector) -> Vector:
            g = gradient()
            for group, rate in zip(self._rates.groups, wanted, strict=True):
                if rate != wanted.max():
                    g[group] *= rate / wanted.max()
            return g

        await node.step(scaled_gradient)
        self._loss = float(loss) if loss is not None and math.isfinite(loss) else None
        await self._journal.note()
        return node.learner.method.x

    def interrupt(self) -> None:
        """Makes a step that is waiting for the neighbors raise."""
        self._node.network.halt(Interrupted("the program was interrupted", signal.SIGINT))

    async def _set_up(self, own: Vector) -> None:
        node, job = self._node, self._node.job
        restart = self._restart(own)

        def summarize(agreed: Sequence[bytes]) -> bytes:
            if not agreed:
                return setup.encode(Census(Moments(0)))
            if setup.STAGES[len(agreed)] is Start:
                survey = setup.result(Survey, agreed)
                return setup.encode(Start.of(job.graph, node.name, own, survey, restart))
            survey = Survey.of(job.graph, node.name, own, restart, brisk=self._brisk)
            survey.shapes[0] += f" ({self._size:,} trained)" if self._size < own.size else ""
            return setup.encode(survey)

        start = await node.agree(
            summarize, partial(setup.common_start, own=own, resumed=node.resumed)
        )
        self.frozen = start[self._size :].copy()
        node.bind_data(setup.digest(self.frozen))
        given = (
            job.method.given
            if job.method.gives_step
            else {**job.method.given, "lr": self._lr or 1.0}
        )
        survey = setup.result(Survey, node.ledger.agreed)
        learner = make_learner(job, node.name, start[: self._size], survey, given, [self._rates])
        if self._lr is None and job.method.gives_step:
            self._lr = learner.method.base_rate
        node.begin(learner, self._kept, own_rates=True)
        log.info("compression: %s", words.compression(job, learner))
        log.info("method: %s", words.method(job.method, learner))
        await self._journal.open()

    def _restart(self, own: Vector) -> Restart:
        """The good model is the trained part of a checkpoint, and that run's frozen part."""
        good = self._node.good
        x = good.arrays.get("x") if good else None
        if not good or x is None or (x.size, x.dtype) != (self._size, own.dtype):
            return self._node.restart(data="")
        frozen = setup.common_start(good.header.ledger.agreed, own, resumed=True)[self._size :]
        return self._node.restart(setup.digest(frozen), np.concatenate([x, frozen]))

    async def _finish(self) -> None:
        node = self._node
        # The loop may have caught an error from `step`.
        if error := node.failure or node.network.cause:
            raise error
        if node.is_mid_round:
            raise BadInput(f"round {self.round:,} was begun and not ended")
        await self._journal.close()
        await node.worker.run_aside(
            partial(save_model, node.folder.path / MODEL, self.x, {}, node.learner.covers)
        )
        self._journal.announce({})
        await node.finish()
        await self._journal.settle()


def _setting(name: str, given: PathLike | None) -> str:
    variable = f"CEDNODE_{name.upper()}"
    if given is None and variable not in os.environ:
        raise BadInput(
            f"no {name}: pass {name}=..., set {variable}, or start the script with "
            "`cednode launch JOB --out DIR -- python SCRIPT`"
        )
    return os.environ[variable] if given is None else os.fspath(given)
