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
_GROWTH = 2  # of the measured rate over what the link has delivered, at most
_MEMORY = 3.0  # seconds after which a peak counts 1/e as much
_QUEUED = 0.25  # of a message's wait behind others counts as its time; with more, the rate swings
_OVERDUE = 1.5  # times the usual wait for an answer
_INSTANT = 1e-4  # seconds
_PROBE_EVERY = 16  # messages
_OVER_JITTER = 4  # a message's time must stand out from the noise
_SAMPLES = 3  # the best of these counts, so that one pause of either end does not


class Peak:
    """The highest recent rate. It outlasts a pause of either end."""

    def __init__(self) -> None:
        self.rate = self._noted = 0.0

    def note(self, now: float, rate: float) -> None:
        left = self.rate * math.exp((self._noted - now) / _MEMORY)
        self.rate, self._noted = max(rate, left), now


class Gauge:
    """The receiving end."""

    def __init__(self) -> None:
        self._empty: deque[float] = deque(maxlen=4)
        self._seconds_a_byte: deque[float] = deque(maxlen=_SAMPLES)
        self._last_arrival = -math.inf
        self._last_message: tuple[float, float] | None = None  # when it was sent, and arrived
        self._delivered = Peak()

    def observe(self, sent: float, now: float, length: int) -> None:
        """`sent` is on the other end's clock."""
        earliest = sent + min(self._empty, default=math.inf)
        queued = max(0.0, self._last_arrival - earliest)
        self._last_arrival = now
        if length:
            self._time_message(sent, now, now - earliest - queued, queued, length)
        elif not queued:
            self._empty.append(now - sent)

    def pass_over(self, now: float) -> None:
        """A message whose sender has been in no hurry."""
        self._last_arrival, self._last_message = now, None

    def _time_message(
        self, sent: float, now: float, seconds: float, queued: float, length: int
    ) -> None:
        last, self._last_message = self._last_message, (sent, now)
        if not last:
            return
        interval = max(sent - last[0], _INSTANT)
        if seconds > _SAMPLES * interval:  # the others are out of date
            self._seconds_a_byte.clear()
        self._delivered.note(now, (length + _HEADER_BYTES) / max(interval, now - last[1]))
        # A shaper lets a burst through at once, which says little of longer messages.
        least = 1 / (_GROWTH * self._delivered.rate)
        self._seconds_a_byte.append(max(least, (seconds + _QUEUED * queued) / length))

    @property
    def rate(self) -> int:
        """In bytes a second; 0 until it is known."""
        return math.ceil(1 / min(self._seconds_a_byte, default=math.inf))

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
        self._under_way: deque[float] = deque()  # when each was sent; infinite if it was held
        self._round_trips: deque[float] = deque(maxlen=_SAMPLES)

    @property
    def round_trip(self) -> float | None:
        """From sending a message to hearing that it has arrived."""
        return min(self._round_trips, default=None)

    def is_open(self, least: float) -> bool:
        """Not while an answer is overdue, since the link may have become far thinner."""
        if not self._under_way or self.round_trip is None:
            return not self._under_way
        waited = self.next_due(least) - min(self._under_way)
        return len(self._under_way) < WINDOW and waited <= _OVERDUE * (self.round_trip + least)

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
        return max(_LEAST_BYTES, _LOAD * self.rate * self.interval(least) - _HEADER_BYTES)

    def note_sent(self, now: float, length: int, is_held: bool = False) -> None:
        """The answer to one that `is_held` is in no hurry either."""
        self.count, self.last_sent, self._length = self.count + 1, now, length
        self._under_way.append(math.inf if is_held else now)

    def note_answer(self, now: float, arrived: int, rate: int) -> None:
        self.rate = rate
        if (news := arrived - self.count + len(self._under_way)) > 0:
            *_, sent = (self._under_way.popleft() for _ in range(news))
            if sent < math.inf:
                self._round_trips.append(now - sent)
