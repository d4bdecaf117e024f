"""A node for an ordinary program. Its network runs in a thread, so it answers while you compute."""

import asyncio
import os
import signal
import sys
import threading
from collections.abc import Callable, Coroutine, Sequence
from contextlib import AsyncExitStack, suppress
from functools import cache
from types import TracebackType
from typing import TypeVar

import uvloop
from numpy.typing import ArrayLike

from cednode.daemon.runtime import require_own_grpc
from cednode.daemon.supervision import report_error
from cednode.errors import BadInput, CednodeError, Interrupted, RunOver
from cednode.library.asynchronous import AsyncMember, Parts, PathLike, join_async
from cednode.vectors import Vector

T = TypeVar("T")

_starting = threading.Lock()
_open_members: list["Member"] = []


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
    require_own_grpc()  # in a forked child, the loop's thread is gone
    stack = AsyncExitStack()
    joining = join_async(start, job=job, node=node, out=out, lr=lr, parts=parts)
    future = asyncio.run_coroutine_threadsafe(stack.enter_async_context(joining), _loop())
    try:
        return Member(future.result(), stack)
    finally:
        future.cancel()


class Member:
    """The blocking form of `AsyncMember`. Use it in a `with` block, or call `close`."""

    def __init__(self, member: AsyncMember, stack: AsyncExitStack) -> None:
        self.node, self.nodes, self.rank = member.node, member.nodes, member.rank
        self.frozen, self.averages = member.frozen, member.averages
        self.in_mid_loop = False
        self._member = member
        self._stack: AsyncExitStack | None = stack
        self._process = os.getpid()
        self._converged: RunOver | None = None  # from a step past the tolerance
        _open_members.append(self)

    @property
    def round(self) -> int:
        return self._member.round

    @property
    def done(self) -> bool:
        return self._member.done

    @property
    def covers(self) -> Sequence[str]:
        return self._member.covers

    @property
    def x(self) -> Vector:
        return self._member.x

    def step(
        self, gradient: ArrayLike, *, lr: float | None = None, loss: float | None = None
    ) -> Vector:
        return self._wait(lambda: self._member._step(gradient, lr, loss, overlaps=True))

    def step_in_place(
        self, gradient: Callable[[], Vector], rates: Sequence[float], loss: float | None
    ) -> Vector:
        return self._wait(lambda: self._member._step_in_place(gradient, rates, loss, overlaps=True))

    def close(self, error: BaseException | None = None) -> None:
        """Saves the model, and leaves once no neighbor needs this node.

        After an `error` it only saves a checkpoint, and the neighbors wait for it to come back.
        In a forked child it does nothing.
        """
        if (stack := self._stack) and os.getpid() == self._process:
            self._stack = None
            _open_members.remove(self)
            if not isinstance(cause := error, Exception | None):
                # Thrown into the event loop, KeyboardInterrupt or SystemExit would end it.
                cause = Interrupted("the program was interrupted", signal.SIGINT)
            leaving = stack.__aexit__(type(cause) if cause else None, cause, None)
            is_handled = asyncio.run_coroutine_threadsafe(leaving, _loop()).result()
            if is_handled and isinstance(error, RunOver):
                self._converged = error

    def __enter__(self) -> "Member":
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> bool:
        self.close(error)
        return error is not None and error is self._converged

    def _wait(self, step: Callable[[], Coroutine[None, None, T]]) -> T:
        if self._stack is None:
            raise BadInput("this node has left the run")
        if os.getpid() != self._process:
            raise BadInput("only the process that joined the run can take a step, not its children")
        future = asyncio.run_coroutine_threadsafe(step(), _loop())
        try:
            return future.result()
        except BaseException as error:
            interrupted = not future.done()  # by Ctrl-C, or whatever a signal handler has raised
            if interrupted:
                _loop().call_soon_threadsafe(self._member.interrupt)
                future.exception()
            if interrupted or isinstance(error, CednodeError):
                self.close(error)
            raise


def _close_at_exit() -> None:
    error = getattr(sys, "last_value", None)
    if isinstance(error, RunOver):
        report_error(error)  # starting the script again would end in the same way
    for member in reversed(_open_members.copy()):
        with suppress(CednodeError):
            # sys.exit() leaves no trace, so only a loop that says so is known to be cut short.
            member.close(error or (SystemExit() if member.in_mid_loop else None))


def _loop() -> asyncio.AbstractEventLoop:
    """gRPC allows one event loop in a process, so all members share it."""
    with _starting:
        return _started_loop()


@cache
def _started_loop() -> asyncio.AbstractEventLoop:
    loop = uvloop.new_event_loop()
    threading.Thread(target=loop.run_forever, name="cednode", daemon=True).start()
    # `atexit` would be too late: by then, the threads that write checkpoints are gone.
    getattr(threading, "_register_atexit", lambda _: None)(_close_at_exit)
    return loop
