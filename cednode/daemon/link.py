"""One edge: its current stream, and for how long it has had none."""

import asyncio
import logging
import time
from collections import deque
from typing import Protocol

import grpc

from cednode.daemon.checkpoint import Tally
from cednode.daemon.emulation import DelayedWrites, Write
from cednode.daemon.measures import LinkMeasures
from cednode.errors import CednodeError, Malformed, Refusal
from cednode.graph.links import Lane, LinkModel
from cednode.peer import framing
from cednode.peer.exchange import StaleNeighbor
from cednode.peer.frames import Frame, Hello, Message, Ping, Pong, Stop
from cednode.peer.membership import Outdated
from cednode.peer.peer import Peer

log = logging.getLogger(__name__)

# What grpc.aio raises when a stream breaks under a read or a write.
BROKEN = (grpc.RpcError, grpc.aio.BaseError, asyncio.InvalidStateError)


class Stream(Protocol):
    """Both ends of a gRPC call look like this."""

    async def read(self) -> object: ...
    async def write(self, message: bytes, /) -> None: ...


class Owner(Protocol):
    peer: Peer
    tally: Tally

    def notice_change(self) -> None: ...
    def notice_message(self) -> None: ...
    def notice_stop(self, neighbor: str, stop: Stop) -> None: ...
    def halt(self, cause: CednodeError) -> None: ...


class Link:
    def __init__(self, neighbor: str, owner: Owner, emulated: LinkModel | None) -> None:
        self.neighbor = neighbor
        self.measures = LinkMeasures()
        self.down_since: float | None = time.monotonic()
        self.trouble = "it has not connected"
        self.arrival = 0.0  # of the last message that a barrier waited for
        self.informed = False  # whether the neighbor knows why this node stops
        self.released = False  # whether the neighbor has finished, and needs nothing more
        self._owner = owner
        self._emulated = emulated
        self._peer = owner.peer
        self._tasks: list[asyncio.Task[None]] = []
        self._idle: asyncio.Future[None] | None = None  # what the writer waits on
        self._probes: deque[Ping | Pong] = deque(maxlen=4)
        self._farewell: Stop | None = None
        self._offending_since: float | None = None

    @property
    def connected(self) -> bool:
        return self.down_since is None

    def unreachable_for(self) -> float:
        return 0.0 if self.down_since is None else time.monotonic() - self.down_since

    def wake(self) -> None:
        if self._idle and not self._idle.done():
            self._idle.set_result(None)

    def probe(self) -> None:
        if self.connected:
            self._probes.append(Ping(time.monotonic_ns()))
            self.wake()

    def say_farewell(self, stop: Stop) -> None:
        self._farewell = stop
        self.wake()

    async def write(self, write: Write, frame: Frame) -> None:
        for data in framing.serialize(frame):
            length = framing.wire_length(len(data))
            self.measures.sent_bytes += length
            self._owner.tally.wire_bytes += length
            await write(data)

    def open(
        self, stream: Stream, own: Hello, theirs: Hello, greet: bool
    ) -> list[asyncio.Task[None]]:
        """Makes `stream` the current one, in one step, so that no frame of the old one slips in.

        With `greet`, `own` has yet to be sent. Pass the result to `carry`.
        """
        self._peer.connect(own, theirs)
        for task in self._tasks:
            task.cancel()
        if not self._offending_since:
            log.info("connected to %s", self.neighbor)
        self.measures.connections += 1
        self.down_since, self.released = None, False
        self.informed = False
        self._probes.clear()
        write: Write = stream.write
        jobs = [self._read(stream)]
        if self._emulated is not None:
            lane = Lane(self._emulated, f"{self._peer.node} {self.neighbor}")
            delayed = DelayedWrites(write, lane)
            write = delayed.write
            jobs.append(delayed.deliver())
        jobs.append(self._keep_writing(stream, own if greet else None, write))
        self._tasks = list(map(asyncio.create_task, jobs))
        self._owner.notice_change()
        return self._tasks

    async def carry(self, tasks: list[asyncio.Task[None]]) -> None:
        """Returns when the stream has ended or been replaced."""
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            errors = [task.exception() for task in done if not task.cancelled()]
            if self._tasks is tasks and not self.informed and not self._farewell:
                self.report(next(filter(None, errors), None) or EOFError("it closed the stream"))
        finally:
            for task in tasks:
                task.cancel()
            if self._tasks is tasks:
                self._tasks = []
                self._peer.disconnect(self.neighbor)
                # A neighbor that connects only to break the protocol is not thereby reachable.
                self.down_since = self._offending_since or time.monotonic()
                self.informed |= self._farewell is not None
                self._owner.notice_change()

    def report(self, error: BaseException) -> None:
        """Notes why a stream ended or did not start. A repeated reason is logged once."""
        if isinstance(error, Malformed):
            self.measures.malformed_frames += 1
            self._offending_since = self._offending_since or time.monotonic()
            trouble = f"refused a malformed frame: {error}"
        elif isinstance(error, StaleNeighbor):
            trouble = f"its state is gone: {error}"
        elif isinstance(error, grpc.aio.AioRpcError):
            trouble = (error.details() or error.code().name).rpartition("last error: ")[2]
        elif isinstance(error, (*BROKEN, TimeoutError, EOFError, Outdated, Refusal)):
            trouble = str(error) or "no answer"
        else:
            raise error
        # Once rounds run, the newcomer is the one at fault, and must not take this node with it.
        if isinstance(error, Refusal) and not self._peer.is_in_rounds:
            self.informed = True
            self._owner.halt(error)
        elif isinstance(error, Outdated):
            log.debug("link to %s: %s", self.neighbor, trouble)
        elif self.connected or (trouble != self.trouble and not isinstance(error, BROKEN)):
            log.warning("link to %s: %s", self.neighbor, trouble)
        self.trouble = trouble

    async def _read(self, stream: Stream) -> None:
        assembler = framing.Assembler()
        peer, ledger = self._peer, self._peer.ledger
        while isinstance(data := await stream.read(), bytes):
            self.measures.received_bytes += framing.wire_length(len(data))
            match frame := assembler.feed(data, peer.frame_limit(self.neighbor)):
                case Message():
                    peer.receive(self.neighbor, frame)
                    if frame.round == ledger.round:
                        self.arrival = time.monotonic()
                        self._offending_since = None
                    self._owner.notice_message()
                case Ping():
                    self._probes.append(Pong(frame.token))
                    self.wake()
                case Pong():
                    self.measures.rtts.append(max(0, time.monotonic_ns() - frame.token) / 1e9)
                case Stop():
                    self._owner.notice_stop(self.neighbor, frame)
                    return
                case None:
                    pass
                case _:
                    peer.receive(self.neighbor, frame)
                    self._owner.notice_change()

    async def _keep_writing(self, stream: Stream, greeting: Hello | None, write: Write) -> None:
        if greeting:
            await self.write(stream.write, greeting)
        loop = asyncio.get_running_loop()
        while not isinstance(frame := self._next_frame(), Stop):
            if frame is None:
                self._idle = loop.create_future()
                await self._idle
            else:
                await self.write(write, frame)
        await self.write(write, frame)
        # Closing now could lose frames in flight. The neighbor closes once it has read them.
        await asyncio.Future()

    def _next_frame(self) -> Frame | None:
        if self._farewell and self._farewell != Stop(0):
            return self._farewell
        if self._probes:
            return self._probes.popleft()
        return self._peer.next_frame(self.neighbor) or self._farewell


async def read_hello(stream: Stream) -> Hello:
    if not isinstance(data := await stream.read(), bytes):
        raise EOFError("it closed the stream")
    if not isinstance(hello := framing.parse(data), Hello):
        raise Malformed("a stream must start with a hello")
    return hello
