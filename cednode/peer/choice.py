"""What `auto` comes to: the local steps, lag, `keep` and values that suit the measured times."""

import math
from dataclasses import replace
from fractions import Fraction
from itertools import product, zip_longest
from typing import Any, NamedTuple

from msgspec import Struct
from msgspec.structs import astuple

from cednode.compress import Compression, make_compressor
from cednode.job import Job
from cednode.peer.framing import ENVELOPE_BYTES
from cednode.peer.unevenness import Unevenness

_LOCAL_STEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_LAGS = (0, 1, 2, 3, 4, 6, 8)
_PERCENTS = ("100", "50", "25", "15", "10", "5", "2", "1", "0.5", "0.2")
_VALUES = ("fp16", "8bit", "4bit")

_FAST_LINK = 0.002  # seconds; a shorter wait is mostly the machines' own work, which nothing hides
_JITTER = 1.25  # the latency is the least of a few probes
_BUSY = 0.94  # a node should compute for this share of the time
_SECONDS_A_MESSAGE = 0.0003  # of gRPC and the event loop, to send one and to receive one


class Timing(Struct, frozen=True):
    """In seconds, and each the most at any node or link."""

    step: float = 0.0
    coding: float = 0.0  # to choose, code and decode a tenth of the model
    latency: float = 0.0  # one way
    byte: float = 0.0
    # These are no times, but a script's first steps show them too.
    batches: int = 0  # in its data loader
    scales: tuple[float, ...] = ()  # by tensor: a gradient's size over its step's, at a rate of 1
    unevenness: Unevenness = Unevenness()

    def __post_init__(self) -> None:
        if not all(0 <= each < math.inf for each in (*astuple(self)[:-2], *self.scales)):
            raise ValueError("a measure is negative or not finite")

    @classmethod
    def merge(cls, parts: "list[Timing]") -> "Timing":
        *columns, scales, unevenness = zip(*map(astuple, parts), strict=True)
        largest = tuple(map(max, zip_longest(*scales, fillvalue=0.0)))
        merged: list[Any] = [*map(max, columns), largest, sum(unevenness, Unevenness())]
        return cls(*merged)


class _Message(NamedTuple):
    compression: Compression
    delta: float
    work: float  # a node's seconds in a round, beside its steps
    transfer: float  # seconds on the link


class _Option(NamedTuple):
    message: _Message
    steps: int
    lag: int
    timing: Timing

    @property
    def seconds(self) -> float:
        """Of a round. One latency is spread over as many rounds as may be under way."""
        work, transfer = self.steps * self.timing.step + self.message.work, self.message.transfer
        return max(
            work, transfer, (work + transfer + _JITTER * self.timing.latency) / (self.lag + 1)
        )

    @property
    def is_busy(self) -> bool:
        return self.steps * self.timing.step >= _BUSY * self.seconds

    @property
    def cost(self) -> float:
        """A task needs some steps, and some rounds for the nodes to agree: more with a small δ."""
        return self.seconds * (1 / self.steps + 0.01 / self.message.delta + 0.02 * (self.lag + 1))


def settle(job: Job, size: int, timing: Timing) -> Job:
    """The job with a value for each `auto`. `size` counts the parameters that are trained."""
    method, degree = job.method, max(map(len, job.graph.neighbors.values()))

    def message(compression: Compression) -> _Message:
        compressor = make_compressor(compression, size)
        share = compression.kept(size) / size if "keep" in compressor.options else 1.0
        work = degree * _SECONDS_A_MESSAGE + timing.coding * (2 + 3 * (1 + degree) * share)
        transfer = timing.byte * (compressor.payload_bytes + ENVELOPE_BYTES)
        return _Message(compression, compressor.usual_delta, work, transfer)

    shares = [Fraction(percent) / 100 for percent in _PERCENTS]
    messages = [
        message(replace(job.compression, keep=keep, values=values))
        for keep in (shares if "keep" in job.auto else [job.compression.keep])
        for values in (_VALUES if "values" in job.auto else [job.compression.values])
    ]
    plain = _Option(message(job.compression), method.local_steps, method.lag, timing)
    if timing.latency + plain.message.transfer < max(_FAST_LINK, plain.seconds / 10):
        # Local steps and lag could only lose here, and so could a longer round.
        options = [plain._replace(message=each) for each in messages]
        best = max(
            [plain, *(option for option in options if option.seconds <= 1.05 * plain.seconds)],
            key=lambda option: option.message.delta,
        )
    else:
        options = [
            _Option(*choice, timing)
            for choice in product(
                messages,
                _LOCAL_STEPS if "local_steps" in job.auto else [method.local_steps],
                _LAGS if "lag" in job.auto else [method.lag],
            )
        ]
        best = min(options, key=lambda option: option.cost * (1 if option.is_busy else 1.5))
    method = replace(
        method, local_steps=best.steps, lag=best.lag, timed_steps=job.timed_steps or None
    )
    return replace(job, method=method, compression=best.message.compression, auto=frozenset())
