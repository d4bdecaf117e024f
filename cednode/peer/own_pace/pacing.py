"""When one direction of an edge sends, and how much.

The receiver measures the link. An empty message shows the delay that any has, on the two clocks as
they are, and what a longer one takes beyond that is its time on the link. A queue makes the link
look thinner than it is, so a sender that keeps below that rate drains it.
"""

import math
from collections import deque
from statistics import median_low

WINDOW = 6  # messages under way, at most

_LOAD = 0.9  # of the measured rate
_HEADER_BYTES = 64  # about what gRPC and a transfer's other fields add
_LEAST_BYTES = 2 * _HEADER_BYTES
_GROWTH = 4  # from one answer to the next
_PROBE_EVERY = 16  # messages
_OVER_JITTER = 4  # a message's time must stand out from the noise
_SAMPLES = 3  # the best of these counts, so that one pause of either end does not


class Gauge:
    """The receiving end."""

    def __init__(self) -> None:
        self._empty: deque[float] = deque(maxlen=4)
        self._seconds_a_byte: deque[float] = deque(maxlen=_SAMPLES)

    def observe(self, delay: float, length: int) -> None:
        if not length:
            self._empty.append(delay)
        elif self._empty:
            self._seconds_a_byte.append((delay - min(self._empty)) / length)

    @property
    def rate(self) -> int:
        """In bytes a second; 0 until it is known."""
        samples = self._seconds_a_byte
        return math.ceil(1 / max(min(samples), 1e-12)) if samples else 0

    @property
    def least_interval(self) -> float:
        return _OVER_JITTER * (median_low(self._empty) - min(self._empty)) if self._empty else 0.0


class Pacer:
    """The sending end. It counts only messages that are not empty."""

    def __init__(self) -> None:
        self.count = 0
        self.last_sent = -math.inf
        self.rate = 0.0
        self._length = 0
        self._most_bytes = float(_LEAST_BYTES)
        self._under_way: deque[float] = deque()  # when each was sent
        self._round_trips: deque[float] = deque(maxlen=_SAMPLES)

    @property
    def round_trip(self) -> float | None:
        """From sending a message to hearing that it has arrived."""
        return min(self._round_trips, default=None)

    @property
    def is_open(self) -> bool:
        return len(self._under_way) < (WINDOW if self._round_trips else 1)

    @property
    def wants_probe(self) -> bool:
        """Whether an empty message goes before the next. Early ones may have met a repair."""
        return self.count % _PROBE_EVERY == 0 or self.count.bit_count() == 1

    def interval(self, least: float) -> float:
        """So that the window is spread over a round trip."""
        return max(least, (self.round_trip or 0.0) / (WINDOW - 1))

    def next_due(self, least: float) -> float:
        on_link = (self._length + _HEADER_BYTES) / (_LOAD * self.rate) if self.rate else 0.0
        return self.last_sent + max(self.interval(least), on_link)

    def room(self, least: float) -> float:
        """The bytes for the next message."""
        fitting = _LOAD * self.rate * self.interval(least) - _HEADER_BYTES
        return max(_LEAST_BYTES, min(fitting, self._most_bytes))

    def note_sent(self, now: float, length: int) -> None:
        self.count, self.last_sent, self._length = self.count + 1, now, length
        self._under_way.append(now)

    def note_answer(self, now: float, arrived: int, rate: int) -> None:
        self.rate = rate
        if (news := arrived - self.count + len(self._under_way)) > 0:
            *_, sent = (self._under_way.popleft() for _ in range(news))
            self._round_trips.append(now - sent)
            self._most_bytes = _GROWTH * max(self._length, _LEAST_BYTES)
