"""A model of a slow link. The daemon emulates it, and the simulator predicts with it."""

import math
import random
from dataclasses import dataclass

_PACKET_BYTES = 1448
# Linux waits this long, beyond a round trip, before it sends a lost packet again.
_RETRANSMISSION = 0.2


@dataclass(frozen=True)
class LinkModel:
    """The same in both directions."""

    latency: float = 0.0  # seconds, one way
    jitter: float = 0.0  # the most by which a delay differs from the latency
    bandwidth: float = math.inf  # bits a second
    loss: float = 0.0  # the share of packets that must be sent again


class Lane:
    """One direction of a link. Like TCP, it delivers everything, and in order."""

    def __init__(self, model: LinkModel, seed: str) -> None:
        self.model = model
        self._random = random.Random(seed)
        self.busy_until = 0.0
        self.last_arrival = 0.0

    def arrival(self, now: float, length: int) -> float:
        """When `length` bytes that are handed over `now` reach the other end."""
        model = self.model
        self.busy_until = max(now, self.busy_until) + 8 * length / model.bandwidth
        delay = model.latency
        if model.jitter:
            delay = max(0.0, delay + self._random.uniform(-model.jitter, model.jitter))
        if model.loss:
            delay += self._retries(-(-length // _PACKET_BYTES)) * (
                _RETRANSMISSION + 2 * model.latency
            )
        self.last_arrival = max(self.last_arrival, self.busy_until + delay)
        return self.last_arrival

    def _retries(self, packets: int) -> int:
        """Of the unluckiest packet. k retries are enough for all with chance (1 − p^(k+1))^n."""
        luck, retries = self._random.random(), 0
        while (1 - self.model.loss ** (retries + 1)) ** packets < luck:
            retries += 1
        return retries
