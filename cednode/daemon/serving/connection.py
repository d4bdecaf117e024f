"""One caller's HTTP connection. What it has not read yet stays with the kernel."""

import asyncio
import socket
import time
from collections.abc import Iterable
from contextlib import suppress
from http import HTTPStatus
from typing import Any

import h11
import msgspec

from cednode.daemon.serving.refusal import Refused
from cednode.daemon.serving.turns import Turns

_PIECE = 1 << 15  # bytes that are read or written at once
_MOST_HEAD = 1 << 14
_JSON = ("Content-Type", "application/json")


class Connection:
    def __init__(self, own: socket.socket, turns: Turns) -> None:
        own.setblocking(False)
        own.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket, self._turns = own, turns
        self._http = h11.Connection(h11.SERVER, _MOST_HEAD)
        self._loop = asyncio.get_running_loop()
        self.last_active = time.monotonic()

    @property
    def has_begun(self) -> bool:
        """Whether a part of a request has come."""
        return self._http.their_state is not h11.IDLE or bool(self._http.trailing_data[0])

    async def next_event(self) -> Any:
        try:
            while (event := self._http.next_event()) is h11.NEED_DATA:
                if self._http.they_are_waiting_for_100_continue:
                    await self._send(h11.InformationalResponse(status_code=100, headers=[]))
                self._http.receive_data(await self._receive())
        except h11.RemoteProtocolError as error:
            raise Refused(error.error_status_hint, f"not valid HTTP: {error}"[:200]) from None
        return event

    async def answer(self, pieces: Iterable[bytes]) -> bool:
        """Whether the caller may go on. A short answer is one packet, and a long one is chunked."""
        body = b""
        for piece in pieces:
            if len(body := body + piece) >= _PIECE:
                await self._send(*self._head(HTTPStatus.OK), h11.Data(body))
                body = b""
        head = self._head(HTTPStatus.OK, ("Content-Length", str(len(body))))
        await self._send(*head, h11.Data(body), h11.EndOfMessage())
        if goes_on := self._http.our_state is self._http.their_state is h11.DONE:
            self._http.start_next_cycle()
        return goes_on

    def refuse(self, why: Refused) -> None:
        """The connection's last words, if there is still a way to say them."""
        body = msgspec.json.encode({"error": str(why)}) + b"\n"
        length = ("Content-Length", str(len(body)))
        with suppress(OSError, h11.LocalProtocolError):
            if head := self._head(why.status, length, ("Connection", "close"), *why.headers):
                self._socket.send(self._encode(head))
                self._socket.send(self._encode([h11.Data(body)]))
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)

    async def discard(self) -> None:
        """Closing on bytes that are unread would reset the connection, and destroy the answer."""
        while await self._receive():
            pass

    def _head(self, status: HTTPStatus, *headers: tuple[str, str]) -> list[h11.Event]:
        if self._http.our_state not in (h11.IDLE, h11.SEND_RESPONSE):
            return []
        return [h11.Response(status_code=status, reason=status.phrase, headers=[_JSON, *headers])]

    def _encode(self, events: Iterable[h11.Event]) -> bytes:
        return b"".join(self._http.send(event) or b"" for event in events)

    async def _receive(self) -> bytes:
        await self._turns.pause()
        try:
            data = self._socket.recv(_PIECE)
        except BlockingIOError:
            data = await self._turns.wait(self._loop.sock_recv(self._socket, _PIECE))
        self.last_active = time.monotonic()
        return data

    async def _send(self, *events: h11.Event) -> None:
        data = self._encode(events)
        with suppress(BlockingIOError):  # here, so that it counts as the caller's time
            data = data[self._socket.send(data) :]
        if data:
            await self._turns.wait(self._loop.sock_sendall(self._socket, data))
        await self._turns.pause()
        self.last_active = time.monotonic()
