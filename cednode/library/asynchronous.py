"""A node for an asyncio program: hand in a gradient, get the next model."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from typing import SupportsFloat

from numpy.typing import ArrayLike

from cednode.library.gradients import LoopSession, open_loop
from cednode.library.session import PathLike, Place
from cednode.peer.set_up.loop import Parts
from cednode.vectors import Vector

__all__ = ["AsyncMember", "Parts", "PathLike", "Standing", "join_async"]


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
    opening = open_loop(start, Place(job, node, out), lr, parts)
    del start
    async with opening as session:
        yield AsyncMember(session)


class Standing:
    """Who a member is, and where its run stands."""

    def __init__(self, session: LoopSession) -> None:
        job = session.node.job
        self.node = session.node.name
        self.nodes = job.graph.nodes
        self.rank = job.graph.rank[self.node]
        self.averages = job.finish == "average"
        self._session = session

    @property
    def round(self) -> int:
        """The number of steps taken. After a crash, it starts at the checkpoint's."""
        return self._session.steps

    @property
    def done(self) -> bool:
        """Whether the job's `rounds` or its `tolerance` is reached."""
        return self._session.node.peer.is_at_end

    @property
    def covers(self) -> Sequence[str]:
        """The nodes whose data the model learns from."""
        return self._session.node.peer.covers

    @property
    def x(self) -> Vector:
        """A copy of the current model. After the run, it is the one that was saved."""
        return self._session.model.copy()

    @property
    def frozen(self) -> Vector:
        """The part of the start that is not trained, as the nodes agreed on it."""
        return self._session.frozen

    def report(self, /, **figures: SupportsFloat) -> None:
        """Shows the latest of each, such as `loss` or `accuracy`, wherever the run is watched."""
        self._session.report(figures)


class AsyncMember(Standing):
    async def step(
        self, gradient: ArrayLike, *, lr: float | None = None, loss: float | None = None
    ) -> Vector:
        """Takes this node's gradient at `x`, and returns the next `x`.

        `lr` must be the same at every node. `loss` is only for the history and the metrics.
        """
        return (await self.step_in_place(*self._session.check_step(gradient, lr), loss)).copy()

    async def step_in_place(
        self, gradient: Callable[[], Vector], rates: Sequence[float], loss: float | None
    ) -> Vector:
        """`step` for frameworks: a rate for each group, and the node's own x back, to read only.

        `gradient` is called at most once. With rates that differ, its result is overwritten.
        """
        await self._session.step(gradient, rates, loss)
        return self._session.model

    def interrupt(self) -> None:
        """Makes a step that is waiting for the neighbors raise."""
        self._session.interrupt()
