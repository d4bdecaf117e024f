"""One node inside a user's program, from joining to leaving. Its coroutines need the event loop."""

import asyncio
import logging
import math
import multiprocessing
import os
import signal
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Mapping
from concurrent.futures import Future
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any, Generic, NamedTuple, SupportsFloat, TypeVar

from cednode.daemon.node import Node, open_node
from cednode.daemon.run import Run
from cednode.daemon.setting_up import Timed
from cednode.daemon.storage.folder import SCRIPT
from cednode.daemon.supervision import report_error, warn_aloud
from cednode.errors import BadInput, Interrupted, RunOver
from cednode.job import load_job
from cednode.peer.in_rounds.averaging import Beside
from cednode.peer.set_up.loop import Reported, S, ScriptPreparation
from cednode.problems.objective import Arrays
from cednode.results import words
from cednode.results.choice import describe_choice
from cednode.vectors import Vector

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


class Session(ABC, Generic[S]):
    def __init__(self, node: Node, preparation: ScriptPreparation[S] | None) -> None:
        self.node = node
        self.run: Run[S] | None = None  # once set-up has ended
        self.rest_of_round: Future[None] | None = None  # while it runs beside the caller
        self.overrun: RunOver | None = None
        self.is_overrun_a_mistake = False
        # As for `Run.finish`
        self.describe: Callable[[Vector], Arrays] = lambda beside: {}
        self.make_beside: Callable[[], Beside | None] = lambda: None
        self._reported = Reported()
        self._preparation = preparation

    @abstractmethod
    async def join(self) -> None:
        """Returns once the starting model is known."""

    @abstractmethod
    async def begin(self) -> Run[S]:
        """Ends set-up."""

    def report(self, figures: Mapping[str, SupportsFloat]) -> None:
        state, named = self.node.state, {name: float(value) for name, value in figures.items()}
        if (loss := named.pop("loss", None)) is not None:
            state.loss = self._reported.loss = loss if math.isfinite(loss) else None
            state.tally.losses = state.tally.losses.after(loss, state.script.steps or 0)
        if named:
            state.script.update(named)

    def require_another_round(self) -> None:
        if self.run and (overrun := (peer := self.node.peer).overrun):
            why, self.is_overrun_a_mistake = overrun
            self.overrun = RunOver(
                f"the run is over after {peer.round:,} rounds, {why}; stop when `done` is true"
            )
            raise self.overrun

    def warn_of_finished_run(self, steps: int) -> None:
        warn_aloud(
            f"the run in {self.node.folder.path.parent} had finished after {steps:,} steps, and "
            "the model is the one stored there; only a longer loop trains on. To start anew, give "
            "all nodes a new --out folder"
        )

    def interrupt(self) -> None:
        self.node.network.halt(Interrupted("the program was interrupted", signal.SIGINT))

    async def break_off(self) -> None:
        """Brings a round that is under way to rest, so that its state can be saved."""
        if self.rest_of_round:
            self.node.network.halt(Interrupted("the loop has ended", signal.SIGINT))
            await asyncio.gather(asyncio.wrap_future(self.rest_of_round), return_exceptions=True)

    async def finish(self) -> Run[S]:
        if self.run and self.rest_of_round:
            await asyncio.wrap_future(self.rest_of_round)
            self.run.catch_up()
        self.node.network.raise_if_halted()
        run = self.run or await self.begin()
        await run.finish(describe=self.describe, make_beside=self.make_beside)
        return run

    async def _set_up(self, timed: Timed, **options: Any) -> Run[S]:
        """`options` are those of `Node.set_up`."""
        node, job, preparation = self.node, self.node.job, self._preparation
        if not preparation:
            raise BadInput("this node's set-up has failed; join again")
        self._preparation = None
        prepared, driver = await node.set_up(preparation, timed=timed, **options)
        prepared.reported.loss, self._reported = self._reported.loss, prepared.reported
        topics = {
            "compression": words.compression(prepared),
            "method": words.method(job.method, prepared.learner),
        }
        for topic, text in (topics | words.choice(describe_choice(job, node.peer.agreed))).items():
            log.info("%s: %s", topic, text)
        await (run := Run(node, prepared, driver)).open()
        self.run = run
        return run


K = TypeVar("K", bound=Session[Any])


@asynccontextmanager
async def open_session(
    place: Place,
    make: Callable[[Node], K],
    choices: Mapping[str, object],
    is_attached: bool = False,
    follows: bool = False,
) -> AsyncIterator[K]:
    """If the script's `choices` have changed after a divergence, it starts from a good model.

    `follows` is as for `open_node`.
    """
    _require_no_starting_worker()
    try:
        job = load_job(Path(place.setting("job")))
        job = job.on_ports_from(int(os.environ.get("CEDNODE_PORT") or 0))
        async with open_node(
            job.attached() if is_attached else job,
            place.setting("node"),
            Path(place.setting("out")),
            {SCRIPT + name: str(choice) for name, choice in choices.items()},
            follows,
        ) as node:
            session, overrun = make(node), None
            del make  # it holds a copy of the model
            await session.join()
            try:
                yield session
            except BaseException as error:
                if not isinstance(error, RunOver) or error is not session.overrun:
                    await session.break_off()
                    raise
                overrun = error
            await session.finish()
        if overrun and session.is_overrun_a_mistake:
            raise overrun
        if overrun:
            log.warning("%s; the rest of the `with` block is skipped", overrun)
    except BaseException as error:
        report_error(error)
        raise


def _require_no_starting_worker() -> None:
    """Unless it is forked, a worker first imports the main script, and so would join once more."""
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        raise BadInput(
            "a worker process, such as a DataLoader's, is running the script again, as all do from "
            'Python 3.14 on; put its training under `if __name__ == "__main__":`'
        )
