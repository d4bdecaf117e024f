"""A node for an ordinary program: hand in a gradient, get the next model."""

from collections.abc import Callable, Sequence
from types import TracebackType

from numpy.typing import ArrayLike

from cednode.library.asynchronous import Parts, PathLike, Standing
from cednode.library.bridge import Bridge
from cednode.library.gradients import LoopSession, open_loop
from cednode.library.session import Place
from cednode.vectors import Vector


def join(
    start: ArrayLike,
    *,
    job: PathLike | None = None,
    node: str | None = None,
    out: PathLike | None = None,
    lr: float | None = None,
    parts: Parts | None = None,
) -> "Member":
    """Joins a job as one of its nodes, and returns once all nodes have.

    start: a flat vector. If the nodes' differ, all take the first node's.
    job, node, out: as for `cednode run`. They default to CEDNODE_JOB, CEDNODE_NODE and
        CEDNODE_OUT, which `cednode launch` sets. With a checkpoint in `out`, the node resumes.
    lr: the learning rate, unless the job or each step gives one.
    """
    return Member(Bridge(open_loop(start, Place(job, node, out), lr, parts)))


class Member(Standing):
    """The blocking form of `AsyncMember`. Use it in a `with` block, or call `close`."""

    def __init__(self, bridge: Bridge[LoopSession]) -> None:
        super().__init__(bridge.session)
        self._bridge = bridge

    @property
    def in_mid_loop(self) -> bool:
        """If so, a program that exits without an error still does not count as finished."""
        return self._bridge.in_mid_loop

    @in_mid_loop.setter
    def in_mid_loop(self, value: bool) -> None:
        self._bridge.in_mid_loop = value

    @property
    def is_cut_short(self) -> bool:
        """See `end_with_neighbors`."""
        return self._session.node.peer.is_cut_short

    def end_with_neighbors(self) -> bool:
        """If the node has resumed, returns True, and it is then no error that they finish first."""
        session = self._session
        session.node.peer.ends_with_neighbors = bool(session.resumed_at)
        return bool(session.resumed_at)

    def show_progress(self, share_done: float) -> None:
        self._session.node.state.script.share_done = share_done

    def step(
        self, gradient: ArrayLike, *, lr: float | None = None, loss: float | None = None
    ) -> Vector:
        with self._bridge.stepping():
            return self._step(*self._session.check_step(gradient, lr), loss).copy()

    def step_in_place(
        self, gradient: Callable[[], Vector], rates: Sequence[float], loss: float | None
    ) -> Vector:
        with self._bridge.stepping():
            return self._step(gradient, rates, loss)

    def close(self, error: BaseException | None = None) -> None:
        """Saves the model, and leaves once no neighbor needs this node.

        After an `error` it only saves a checkpoint, and the neighbors wait for it to come back.
        In a forked child it does nothing.
        """
        self._bridge.close(error)

    def __enter__(self) -> "Member":
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> bool:
        self.close(error)
        return error is not None and error is self._bridge.converged

    def _step(
        self, gradient: Callable[[], Vector], rates: Sequence[float], loss: float | None
    ) -> Vector:
        bridge, session = self._bridge, self._session
        if not session.run:
            bridge.wait(session.step(gradient, rates, loss))
        elif bridge.catch_up():  # or else the gradient and its rates were for another round
            bridge.step(session.prepare_step(gradient, rates, loss))
        return session.model
