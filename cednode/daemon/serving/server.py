"""Takes callers on the node's event loop, within limits that keep the node small."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Awaitable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

import h11

from cednode.daemon.listeners import listen
from cednode.daemon.node import Node
from cednode.daemon.serving.access import Access
from cednode.daemon.serving.connection import Connection
from cednode.daemon.serving.live import LiveModel
from cednode.daemon.serving.query import Query
from cednode.daemon.serving.refusal import Refused
from cednode.daemon.serving.turns import Turns
from cednode.errors import BadInput
from cednode.problems.spec import CustomSpec

log = logging.getLogger(__name__)

MOST_BODY_BYTES = 1 << 23
MOST_CALLERS = 64
MOST_HELD_BYTES = 3 << 19  # by all requests under way
SECONDS = 30.0  # for the next request's head to come, and again for its body and its answer

_LONGEST_TURN = 0.0005  # seconds that brief steps may keep callers waiting
_PASSES = 3  # of the event loop, from a new connection to its answer


@asynccontextmanager
async def serving(node: Node) -> AsyncIterator[None]:
    host = node.job.topology.host(node.name)
    assert host.serve
    if isinstance(node.job.problem, CustomSpec):
        raise BadInput(
            f"node {node.name} cannot serve predictions of an objective of your own, "
            "which only its code can use; leave out `serve`"
        )
    server = Server(Access(host, node.name), LiveModel(node))
    listeners = listen(host.serve, f"node {node.name} cannot serve predictions")
    node.worker.longest_turn, node.worker.passes = _LONGEST_TURN, _PASSES
    node.state.readings |= {
        "predictions_total": ("Rows that were answered at `serve`.", lambda: server.rows),
        "refused_requests_total": (
            "Requests at `serve` that got an error.",
            lambda: server.refused,
        ),
    }
    log.info("serving predictions at http://%s/predict", host.serve)
    for listener in listeners:
        server.start(listener)
    try:
        yield
    finally:
        await server.close()
        for listener in listeners:
            listener.close()


@dataclass(eq=False)
class _Caller:
    connection: Connection
    deadline: asyncio.Timeout | None = None
    held_bytes: int = 0


class Server:
    def __init__(self, access: Access, model: LiveModel) -> None:
        self._access, self._model = access, model
        self._turns = Turns()
        self._callers: set[_Caller] = set()
        self._tasks: set[asyncio.Task[None]] = set()
        self._loop = asyncio.get_running_loop()
        self.rows = self.refused = 0

    def start(self, listener: socket.socket) -> None:
        listener.setblocking(False)
        self._tasks.add(asyncio.create_task(self._accept(listener)))

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _accept(self, listener: socket.socket) -> None:
        while True:
            try:
                own, _ = await self._loop.sock_accept(listener)
            except OSError as error:  # such as too many open files
                log.warning("cannot take a request for predictions: %s", error)
                await asyncio.sleep(1)
                continue
            self._tasks.add(task := asyncio.create_task(self._attend(own)))
            task.add_done_callback(self._tasks.discard)
            await self._turns.take()  # so that no more are accepted than attended to

    async def _attend(self, own: socket.socket) -> None:
        with own, suppress(OSError):  # the caller has hung up
            await self._turns.take()
            caller = _Caller(connection := Connection(own, self._turns))
            try:
                await self._within_limits(caller, self._converse(caller))
                return
            except Refused as why:
                if not connection.has_begun:  # it would take the refusal for its next answer
                    return
                self.refused += 1
                connection.refuse(why)
            if len(self._callers) < MOST_CALLERS:
                with suppress(Refused):
                    await self._within_limits(_Caller(connection), connection.discard())

    async def _within_limits(self, caller: _Caller, work: Awaitable[None]) -> None:
        try:
            async with asyncio.timeout(SECONDS) as caller.deadline:
                self._callers.add(caller)
                self._make_room()
                await work
        except TimeoutError:
            if caller in self._callers:
                raise Refused(408, f"the request was not through in {SECONDS:g} s") from None
            raise Refused(503, "too many requests at once", ("Retry-After", "1")) from None
        finally:
            self._callers.discard(caller)
            self._turns.end()

    async def _converse(self, caller: _Caller) -> None:
        while type(request := await caller.connection.next_event()) is h11.Request:
            self._renew(caller)
            self._admit(request)
            if not await self._answer(caller):
                return
            caller.held_bytes = 0
            self._renew(caller)

    def _admit(self, request: h11.Request) -> None:
        headers = dict(request.headers)
        self._access.check(headers)
        if request.target.partition(b"?")[0] != b"/predict":
            raise Refused(404, "there is only POST /predict")
        if request.method != b"POST":
            raise Refused(405, "there is only POST /predict", ("Allow", "POST"))
        if headers.get(b"content-encoding", b"identity").lower() != b"identity":
            raise Refused(415, "the body must not be compressed")
        _require_size(int(headers.get(b"content-length", 0)))

    async def _answer(self, caller: _Caller) -> bool:
        query, size = Query(self._model.now()), 0
        while type(event := await caller.connection.next_event()) is h11.Data:
            _require_size(size := size + len(event.data))
            query.feed(event.data)
            caller.held_bytes = query.held_bytes
            self._make_room()
        goes_on = await caller.connection.answer(query.answer())
        self.rows += query.rows
        return goes_on

    def _renew(self, caller: _Caller) -> None:
        if caller in self._callers:
            self._set_deadline(caller, SECONDS)

    def _make_room(self) -> None:
        """Whoever has been silent the longest must go, so slow callers keep nobody out."""
        callers = self._callers
        while True:
            if len(callers) > MOST_CALLERS:
                in_the_way = list(callers)
            elif sum(caller.held_bytes for caller in callers) > MOST_HELD_BYTES:
                in_the_way = [caller for caller in callers if caller.held_bytes]
            else:
                return
            callers.remove(caller := min(in_the_way, key=lambda each: each.connection.last_active))
            self._set_deadline(caller, 0)

    def _set_deadline(self, caller: _Caller, seconds: float) -> None:
        if caller.deadline and not caller.deadline.expired():
            caller.deadline.reschedule(self._loop.time() + seconds)


def _require_size(size: int) -> None:
    if size > MOST_BODY_BYTES:
        raise Refused(413, f"the body is over the limit of {MOST_BODY_BYTES >> 20} MiB")
