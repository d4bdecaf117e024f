"""Lets an ordinary program use a session. Its network runs in a thread, and answers meanwhile."""

import asyncio
import os
import signal
import sys
import threading
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, AsyncExitStack, contextmanager, suppress
from functools import cache
from typing import Any, Generic, TypeVar

import uvloop

from cednode.daemon.run import Rest
from cednode.daemon.runtime import require_own_grpc
from cednode.daemon.supervision import report_error
from cednode.errors import BadInput, CednodeError, Interrupted, RunOver
from cednode.library.session import K
from cednode.methods.steps import Source

T = TypeVar("T")

_starting = threading.Lock()
_open_bridges: list["Bridge[Any]"] = []


class Bridge(Generic[K]):
    def __init__(self, opening: AbstractAsyncContextManager[K]) -> None:
        """Returns once the session is open."""
        require_own_grpc()  # in a forked child, the loop's thread is gone
        stack = AsyncExitStack()
        future = _start(stack.enter_async_context(opening))
        try:
            self.session = future.result()
        finally:
            future.cancel()
        self.in_mid_loop = False
        # In place of `close`, for a program that just ends
        self.close_at_exit: Callable[[BaseException | None], None] | None = None
        self.converged: RunOver | None = None  # from a step past the tolerance
        self._stack: AsyncExitStack | None = stack
        self._process = os.getpid()
        _open_bridges.append(self)

    @property
    def is_open(self) -> bool:
        """False in a forked child too."""
        return self._stack is not None and os.getpid() == self._process

    @contextmanager
    def stepping(self) -> Iterator[None]:
        """Call the next three methods in this block. An error that ends the run closes the node."""
        if self._stack is None:
            raise BadInput("this node has left the run")
        if os.getpid() != self._process:
            raise BadInput("only the process that joined the run can take a step, not its children")
        try:
            yield
        except BaseException as error:
            if isinstance(error, CednodeError) or not isinstance(error, Exception):
                self.close(error)
            raise

    def wait(self, work: Coroutine[None, None, T]) -> T:
        return self._result(_start(work))

    def catch_up(self) -> bool:
        """Ends the last step. Returns False if the node has since jumped to another round."""
        session = self.session
        if session.run and (rest := session.rest_of_round):
            session.run.stopwatch.caller_waits()
            self._result(rest)
            session.run.stopwatch.caller_goes_on()
            session.rest_of_round = None
            return session.run.catch_up()
        return True

    def step(self, source: Source) -> None:
        """Where steps look ahead, it leaves the rest of a round to the other thread."""
        session, run = self.session, self.session.run
        assert run
        run.stopwatch.caller_waits()
        if not session.node.peer.is_local_step_next:
            self.wait(run.step(source))
        elif (rest := run.begin_step(source)) is not Rest.NONE:
            session.rest_of_round = _start(run.complete())
            if rest is Rest.BEFORE_CALLER:
                self.catch_up()
        run.stopwatch.caller_goes_on()

    def close(self, error: BaseException | None = None) -> None:
        if (stack := self._stack) and self.is_open:
            self._stack = None
            _open_bridges.remove(self)
            if run := self.session.run:
                run.stopwatch.caller_ends()
            if not isinstance(cause := error, Exception | None):
                # Thrown into the event loop, KeyboardInterrupt or SystemExit would end it.
                cause = Interrupted("the program was interrupted", signal.SIGINT)
            leaving = stack.__aexit__(type(cause) if cause else None, cause, None)
            if _start(leaving).result() and isinstance(error, RunOver):
                self.converged = error

    def _result(self, future: Future[T]) -> T:
        try:
            return future.result()
        except BaseException as error:
            if not future.done():  # by Ctrl-C, or whatever a signal handler has raised
                _loop().call_soon_threadsafe(self.session.interrupt)
                future.exception()
                self.close(error)
            raise


def _close_at_exit() -> None:
    error = getattr(sys, "last_value", None)
    if isinstance(error, RunOver):
        report_error(error)  # starting the script again would end in the same way
    for bridge in reversed(_open_bridges.copy()):
        with suppress(CednodeError):
            # sys.exit() leaves no trace, so only a loop that says so is known to be cut short.
            cause = error or (SystemExit() if bridge.in_mid_loop else None)
            (bridge.close_at_exit or bridge.close)(cause)


def _start(work: Coroutine[None, None, T]) -> Future[T]:
    return asyncio.run_coroutine_threadsafe(work, _loop())


def _loop() -> asyncio.AbstractEventLoop:
    """gRPC allows one event loop in a process, so all sessions share it."""
    with _starting:
        return _started_loop()


@cache
def _started_loop() -> asyncio.AbstractEventLoop:
    loop = uvloop.new_event_loop()
    threading.Thread(target=loop.run_forever, name="cednode", daemon=True).start()
    # `atexit` would be too late: by then, the threads that write checkpoints are gone.
    getattr(threading, "_register_atexit", lambda _: None)(_close_at_exit)
    return loop
