"""Serves a node's metrics over HTTP, and keeps track of who scrapes them."""

import asyncio
import socket
import threading
import time
from collections import deque
from contextlib import suppress
from socketserver import ThreadingTCPServer
from urllib.parse import urlsplit

from prometheus_client import CollectorRegistry, MetricsHandler

from cednode.daemon.links.network import Network
from cednode.daemon.listeners import listen
from cednode.job import Address

HEALTH_PATH = "/healthz"

_LONGEST_WAIT = 70.0  # seconds; by default, Prometheus scrapes once a minute
_MOST_SCRAPERS = 32


class MetricsServer:
    def __init__(
        self, registry: CollectorRegistry, node: str, network: Network, address: Address
    ) -> None:
        self._network = network
        self._scrapes = _Scrapes()
        listeners = listen(address, f"node {node} cannot serve its metrics")
        self._servers = [_Server(listener, registry, self._scrapes) for listener in listeners]
        for server in self._servers:
            threading.Thread(target=server.serve_forever, daemon=True).start()

    async def await_last_scrape(self) -> None:
        """So that each scraper can tell a node which has finished from one which has died."""
        finished = time.monotonic()
        while self._scrapes.is_one_due(finished) and not self._network.cause:
            await asyncio.sleep(0.1)

    def close(self) -> None:
        for server in self._servers:
            server.shutdown()
            server.server_close()


class _Scrapes:
    """Each scraper has a pace of its own, and no other's visit stands in for its last."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._times: dict[tuple[str, str], deque[float]] = {}  # the latest visitor comes last

    def note(self, host: str, agent: str, began: float) -> None:
        with self._lock:
            times = self._times.pop((host, agent), deque(maxlen=2))
            times.append(began)
            self._times[host, agent] = times
            if len(self._times) > _MOST_SCRAPERS:
                del self._times[next(iter(self._times))]

    def is_one_due(self, since: float) -> bool:
        """Whether a regular scraper has not come since then, and is not yet overdue."""
        with self._lock:
            regular = [tuple(times) for times in self._times.values() if len(times) == 2]
        return any(
            last < since and time.monotonic() < last + min(1.5 * (last - before), _LONGEST_WAIT)
            for before, last in regular
        )


class _Server(ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, listener: socket.socket, registry: CollectorRegistry, scrapes: _Scrapes):
        self.address_family = listener.family
        handler = _Handler.factory(registry)
        super().__init__(listener.getsockname(), handler, bind_and_activate=False)
        self.socket.close()
        self.socket, self.scrapes = listener, scrapes


class _Handler(MetricsHandler):
    server: _Server

    def handle(self) -> None:
        with suppress(ConnectionError):  # the client has hung up
            super().handle()

    def do_GET(self) -> None:
        if urlsplit(self.path).path in (HEALTH_PATH, "/favicon.ico"):
            self.send_response(200)
            self.end_headers()
            return
        began, agent = time.monotonic(), self.headers.get("User-Agent", "")
        super().do_GET()
        if not agent.startswith("kube-probe/"):  # a probe may ask for any path
            self.server.scrapes.note(self.client_address[0], agent, began)
