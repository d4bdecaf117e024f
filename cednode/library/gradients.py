"""The session of a loop that hands in gradients."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from cednode.daemon.node import Node
from cednode.daemon.run import Run
from cednode.daemon.setting_up import Timed
from cednode.errors import BadInput
from cednode.library.session import Place, Session, open_session
from cednode.library.timed_steps import TimedSteps
from cednode.methods import Gradient
from cednode.peer.plans.survey import Survey
from cednode.peer.set_up import stages
from cednode.peer.set_up.loop import Loop, LoopPreparation, Parts
from cednode.results.files import MODEL
from cednode.vectors import Vector, as_model

log = logging.getLogger(__name__)


def open_loop(
    start: ArrayLike, place: Place, lr: float | None, parts: Parts | None
) -> AbstractAsyncContextManager["LoopSession"]:
    model = as_model(start)
    parts = parts or Parts([model.size])
    choices = {"lr": lr, "model": (model.size, model.dtype.name, *parts.groups)}
    return open_session(place, partial(LoopSession, start=model, parts=parts, lr=lr), choices)


class LoopSession(Session[Loop]):
    def __init__(self, node: Node, start: Vector, parts: Parts, lr: float | None) -> None:
        super().__init__(node, LoopPreparation(node.job, node.name, start, parts, lr, node.restart))
        self.frozen: Vector = np.empty(0)
        self.resumed_at: int | None = None  # a number of steps
        self.had_model = (node.folder.path / MODEL).exists()
        self._kept: Mapping[str, Vector] = parts.kept
        self._lr, self._size = lr, sum(parts.groups)
        self._timed, self._start = TimedSteps(), start[:0].copy()
        self._steps_before = 0

    @property
    def steps(self) -> int:
        return self.run.steps if self.run else self._steps_before + len(self._timed.seconds)

    @property
    def model(self) -> Vector:
        """The node's own array."""
        if not self.run:
            return self._start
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
        self.require_another_round()
        self._show_step(loss)
        return self.run.prepared.prepare_step(self.node.peer.round, gradient, rates)

    async def step(
        self, gradient: Callable[[], Vector], rates: Sequence[float], loss: float | None
    ) -> None:
        if self.run:
            prepared = self.prepare_step(gradient, rates, loss)
            self.run.stopwatch.caller_waits()
            await self.run.step(prepared)
            self.run.stopwatch.caller_goes_on()
            return
        _check_rates(rates)
        self.node.network.raise_if_halted()
        self._show_step(loss)
        if self._timed.note_step() == self.node.job.timed_steps:
            await self.begin()

    async def join(self) -> None:
        node, preparation = self.node, self._preparation
        assert preparation
        if (is_resuming := node.is_resuming) or not node.job.timed_steps:
            await self.begin()
            self.resumed_at = self.steps if is_resuming else None
            return
        start = await node.agree_on_start(preparation)
        log.info("the first %s steps are timed, and do not move the model", node.job.timed_steps)
        self._steps_before = stages.result(Survey, node.peer.agreed).steps_so_far
        self._timed, self._start = TimedSteps(), start[: self._size]
        self.frozen = start[self._size :].copy()

    async def begin(self) -> Run[Loop]:
        node, seconds = self.node, self._timed.seconds
        if not node.is_resuming and len(seconds) < node.job.timed_steps:
            log.warning("the loop has ended within its timed steps, so the model has not moved")
        run = await self._set_up(Timed(seconds), kept=self._kept, own_rates=True)
        self.frozen, self._start = run.prepared.frozen, np.empty(0)
        if self._lr is None and node.job.method.gives_step:
            self._lr = run.prepared.learner.method.base_rate
        return run

    def _show_step(self, loss: float | None) -> None:
        self.node.state.script.steps = self.steps + 1
        if loss is not None:
            self.report({"loss": loss})

    async def finish(self) -> Run[Loop]:
        run = await super().finish()
        if self.had_model and self.steps == self.resumed_at:
            self.warn_of_finished_run(self.steps)
        return run


def _check_rates(rates: Sequence[float]) -> None:
    if not all(0 <= rate < math.inf for rate in rates):
        raise ValueError(f"a learning rate is negative or not finite: {list(rates)}")
