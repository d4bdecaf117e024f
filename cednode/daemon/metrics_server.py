"""Serves a node's metrics over HTTP, and keeps track of who scrapes them."""

import asyncio
import time
from collections import deque
from collections.abc import Iterable

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from cednode.daemon.network import Network
from cednode.errors import BadInput
from cednode.job import Address

_LONGEST_WAIT = 70.0  # seconds; by default, Prometheus scrapes once a minute


class MetricsServer(Collector):
    def __init__(
        self, registry: CollectorRegistry, node: str, network: Network, address: Address
    ) -> None:
        self._network = network
        self._scrapes: deque[float] = deque(maxlen=2)  # their times
        registry.register(self)
        try:
            self._server, _ = start_http_server(address.port, address.host, registry)
        except OSError as error:
            raise BadInput(
                f"node {node} cannot serve its metrics on {address}: {error.strerror}"
            ) from None

    def collect(self) -> Iterable[Metric]:
        self._scrapes.append(time.monotonic())
        return ()

    async def await_last_scrape(self) -> None:
        """So that a node which has finished can be told from one which has died."""
        if len(before := list(self._scrapes)) < 2:
            return
        deadline = before[1] + min(1.5 * (before[1] - before[0]), _LONGEST_WAIT)
        while time.monotonic() < deadline and not self._network.cause:
            await asyncio.sleep(0.1)
            if self._scrapes[-1] > before[1]:
                await asyncio.sleep(0.1)  # for its page to be sent
                return

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
