"""One node inside a user's program, from joining to leaving. Its coroutines need the event loop."""

import asyncio
import logging
import math
import os
import signal
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import asynccontextmanager
from pathlib import Path
from typing import NamedTuple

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
from cednode.methods import Gradient
from cednode.peer import setup
from cednode.peer.loop import Loop, LoopPreparation, Parts
from cednode.results import words
from cednode.vectors import Vector, as_model

log = logging.getLogger(__name__)

PathLike = str | os.PathLike[str]


class Place(NamedTuple):
    """As for `cednode run`. What is None comes from the environment."""

    job: PathLike | None
    node: str | None
    out: PathLike | None

    def setting(self, name: str) -> str:
        given, variable = getattr(self, name), f"CEDNODE_{name.upper()}"
        if given is None and variable not in os.environ:
            raise BadInput(
                f"no {name}: pass {name}=..., set {variable}, or start the script with "
                "`cednode launch JOB --out DIR -- python SCRIPT`"
            )
        return os.environ[variable] if given is None else os.fspath(given)


@asynccontextmanager
async def open_session(
    start: ArrayLike, place: Place, lr: float | None, parts: Parts | None
) -> AsyncIterator["Session"]:
    try:
        model = as_model(start)
        job = load_job(Path(place.setting("job")))
        job = job.on_ports_from(int(os.environ.get("CEDNODE_PORT") or 0))
        parts = parts or Parts([model.size])
        choices = {"lr": lr, "model": (model.size, model.dtype.name, *parts.groups)}
        async with open_node(
            job,
            place.setting("node"),
            Path(place.setting("out")),
            {SCRIPT + name: str(choice) for name, choice in choices.items()},
        ) as node:
            preparation = LoopPreparation(job, node.name, model, parts, lr, node.restart)
            session = Session(node, preparation, parts.kept, lr)
            del preparation, model, start
            await session.join()
            overrun = None
            try:
                yield session
            except BaseException as error:
                if not isinstance(error, RunOver) or error is not session.overrun:
                    await session.break_off()
                    raise
                overrun = error
            run = await session.finish()
        if overrun and not run.prepared.learner.converged:
            raise overrun
        if overrun:
            log.warning("%s; the rest of the `with` block is skipped", overrun)
    except BaseException as error:
        report_error(error)
        raise


class Session:
    frozen: Vector

    def __init__(
        self, node: Node, preparation: LoopPreparation, kept: Mapping[str, Vector], lr: float | None
    ) -> None:
        self.node = node
        self.run: Run[Loop] | None = None  # once the timed steps are over
        self.rest_of_round: Future[None] | None = None  # while it runs beside the caller
        self.overrun: RunOver | None = None
        self._kept, self._lr = kept, lr
        self._size = preparation.size
        self._preparation: LoopPreparation | None = preparation
        self._timed = TimedSteps(np.empty(0), 0)

    @property
    def steps(self) -> int:
        return self.run.steps if self.run else self._timed.steps

    @property
    def model(self) -> Vector:
        """The node's own array."""
        if not self.run:
            return self._timed.start
        return self.node.peer.model if self.run.final_model is None else self.run.final_model

    def check_step(
        self, gradient: ArrayLike, lr: float | None
    ) -> tuple[Callable[[], Vector], Sequence[float]]:
        """From the arguments of a user's step, those of a framework's."""
        array = np.asarray(gradient)
        if array.shape != (self._size,) or array.dtype.kind not in "iuf":
            found = f"{array.dtype}{list(array.shape)}"
            raise ValueError(
                f"the gradient must be {self._size:,} numbers in a vector, not {found}"
            )
        lr = self._lr if lr is None else lr
        if lr is None and not self.node.job.method.gives_step:
            raise BadInput("no learning rate: pass lr, or give method.lr in the job")
        return lambda: array, [lr or 0.0]

    def prepare_step(
        self, gradient: Callable[[], Vector], rates: Sequence[float], loss: float | None
    ) -> Gradient:
        assert self.run
        _check_rates(rates)
        loop, peer = self.run.prepared, self.node.peer
        if peer.is_at_end:
            why = "within the tolerance" if loop.learner.converged else "as the job's `rounds` says"
            self.overrun = RunOver(
                f"the run is over after {peer.round:,} rounds, {why}; stop when `done` is true"
            )
            raise self.overrun
        loop.reported.loss = float(loss) if loss is not None and math.isfinite(loss) else None
        return loop.prepare_step(peer.round, gradient, rates)

    async def step(
        self, gradient: Callable[[], Vector], rates: Sequence[float], loss: float | None
    ) -> None:
        if self.run:
            await self.run.step(self.prepare_step(gradient, rates, loss))
            return
        _check_rates(rates)
        self.node.network.raise_if_halted()
        if self._timed.note_step() == self.node.job.timed_steps:
            await self._begin()

    def interrupt(self) -> None:
        self.node.network.halt(Interrupted("the program was interrupted", signal.SIGINT))

    async def join(self) -> None:
        node, preparation = self.node, self._preparation
        assert preparation
        if node.is_resuming or not node.job.timed_steps:
            await self._begin()
            return
        start = await node.agree_on_start(preparation)
        log.info("the first %s steps are timed, and do not move the model", node.job.timed_steps)
        first = setup.result(setup.Survey, node.peer.agreed).steps_so_far
        self._timed = TimedSteps(start[: self._size], first)
        self.frozen = start[self._size :].copy()

    async def break_off(self) -> None:
        """Brings a round that is under way to rest, so that its state can be saved."""
        if self.rest_of_round:
            self.node.network.halt(Interrupted("the loop has ended", signal.SIGINT))
            await asyncio.gather(asyncio.wrap_future(self.rest_of_round), return_exceptions=True)

    async def finish(self) -> Run[Loop]:
        if self.run and self.rest_of_round:
            await asyncio.wrap_future(self.rest_of_round)
            self.run.catch_up()
        self.node.network.raise_if_halted()
        await (run := self.run or await self._begin()).finish()
        return run

    async def _begin(self) -> Run[Loop]:
        """Ends set-up."""
        node, job, preparation = self.node, self.node.job, self._preparation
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
        self.run, self.frozen, self._timed = run, loop.frozen, TimedSteps(np.empty(0), 0)
        if self._lr is None and job.method.gives_step:
            self._lr = loop.learner.method.base_rate
        return run


def _check_rates(rates: Sequence[float]) -> None:
    if not all(0 <= rate < math.inf for rate in rates):
        raise ValueError(f"a learning rate is negative or not finite: {list(rates)}")
