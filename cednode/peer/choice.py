"""What `auto` comes to: the local steps, lag, `keep` and values that suit the measured times."""

from dataclasses import replace
from fractions import Fraction
from itertools import product
from operator import attrgetter
from typing import NamedTuple

from cednode.compress import Compression, make_compressor
from cednode.job import Job
from cednode.peer.framing import ENVELOPE_BYTES
from cednode.peer.timing import Timing

_LOCAL_STEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_LAGS = (0, 1, 2, 3, 4, 6, 8)
_PERCENTS = ("100", "50", "25", "15", "10", "5", "3", "2", "1.5", "1", "0.5", "0.2")
_VALUES = ("fp16", "8bit", "4bit")

_FAST_LINK = 0.002  # seconds; a shorter wait is mostly the machines' own work, which nothing hides
_JITTER = 1.25  # the latency is the least of a few probes
_BUSY = 0.94  # a node should compute for this share of the time
_SECONDS_A_MESSAGE = 0.0003  # of gRPC and the event loop, to send one and to receive one
_SECONDS_BESIDE_SCRIPT = 0.001  # the same, in a thread beside a network's training
_WHITENING_OVER_CODING = 4
_SPELLS = 3  # a round's work takes that much longer in short spells between local steps
_GAIN_IF_UNEVEN, _MOMENTUM_IF_UNEVEN = 4.0, 0.8
_MEAN_GAIN, _MOMENTUM_WITH_MEAN_GAIN = 12.0, 0.6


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
    overlap: int = 0
    whitens: bool = False
    has_mean_gain: bool = False

    @property
    def seconds(self) -> float:
        """Of a round. One latency is spread over as many rounds as may be under way."""
        work, transfer = self.steps * self.timing.step + self.message.work, self.message.transfer
        whole = work + transfer + _JITTER * self.timing.latency
        if self.overlap:
            return max(work, transfer, whole - self.overlap * self.timing.step)
        return max(work, transfer, whole / (self.lag + 1))

    @property
    def is_busy(self) -> bool:
        return self.steps * self.timing.step >= _BUSY * self.seconds

    @property
    def cost(self) -> float:
        """A task needs some steps, and some rounds for the nodes to agree: more with a small δ."""
        rounds = 1 / self.steps + 0.01 / self.message.delta + 0.02 * (self.lag + 1)
        return self.seconds * rounds * (1 if self.is_busy else 1.5)

    @property
    def cost_of_script(self) -> float:
        """A network needs more steps the staler its neighbors' are, and with a small δ."""
        delta, stale = self.message.delta, self.steps + (self.overlap or 2 * self.steps * self.lag)
        if self.has_mean_gain:
            slowness = (1 + 0.35 * stale) * (1 + 0.008 / delta) * (1 + self.lag)
        elif self.timing.unevenness.is_marked:
            slowness = (1 + 0.2 * stale) * (1 + 0.03 / delta) * (1 + self.lag)
        elif self.whitens:
            under_way = self.overlap or self.steps * self.lag
            slowness = (1 + 0.04 * self.steps + 0.015 * under_way) * (1 + 0.014 / min(delta, 0.13))
        else:
            slowness = (1 + 0.05 * stale) * (1 + 0.005 / delta)
        return self.seconds / self.steps * slowness


def settle(
    job: Job, size: int, timing: Timing, may_whiten: bool = False, is_sgd: bool = False
) -> Job:
    """The job with a value for each `auto`.

    size: counts the parameters that are trained.
    may_whiten: for an attached optimizer such as Adam.
    is_sgd: for an attached optimizer whose steps are linear in its gradients.
    """
    method = job.method
    messages = [_message(job, size, timing, each) for each in _compressions(job)]
    given = _message(job, size, timing, job.compression)
    plain = _Option(given, method.local_steps, method.lag, timing, method.overlap or 0)
    if timing.latency + given.transfer < max(_FAST_LINK, plain.seconds / 10):
        return _with(job, _on_fast_link(plain, messages))
    if job.is_attached:
        is_uneven = timing.unevenness.is_marked
        return _for_script(_with_whitening(job, is_uneven, may_whiten, is_sgd), messages, timing)
    return _with(job, min(_options(job, messages, timing), key=attrgetter("cost")))


def _on_fast_link(plain: _Option, messages: list[_Message]) -> _Option:
    """Local steps and lag could only lose here, and so could a longer round."""
    options = [plain._replace(message=each) for each in messages]
    as_quick = [option for option in options if option.seconds <= 1.05 * plain.seconds]
    return max([plain, *as_quick], key=lambda option: option.message.delta)


def _is_open(job: Job) -> bool:
    """Whether the job leaves the gains of an attached optimizer to `auto`."""
    return "local_steps" in job.auto and job.method.keys_for_attach in ([], ["whiten"])


def _with_whitening(job: Job, is_uneven: bool, may_whiten: bool, is_sgd: bool) -> Job:
    """On uneven data the nodes' moves must cancel first, so only their mean may be whitened."""
    method = job.method
    if not _is_open(job) or method.whiten is not None:
        return job
    if may_whiten and not is_uneven:
        method = replace(method, whiten=True)
    elif is_sgd and is_uneven and job.has_common_mean:
        method = replace(method, mean_gain=_MEAN_GAIN, momentum=_MOMENTUM_WITH_MEAN_GAIN)
    return replace(job, method=method)


def _for_script(job: Job, messages: list[_Message], timing: Timing) -> Job:
    whitenings = bool(job.method.whiten) + job.method.has_mean_gain
    whitening = whitenings * _WHITENING_OVER_CODING * timing.coding
    in_spells = [each._replace(work=_SPELLS * (each.work + whitening)) for each in messages]
    options = _options(job, in_spells, timing)
    if "lag" in job.auto and job.on_peer_loss != "evict":
        options += [
            option._replace(overlap=overlap)
            for option in options
            if option.lag == 1
            for overlap in _LOCAL_STEPS
            if overlap < option.steps
        ]
    best = min(options, key=attrgetter("cost_of_script"))
    takes_momentum = job.has_common_mean and best.steps > 1 and not best.lag and not best.whitens
    if _is_open(job) and timing.unevenness.is_marked and takes_momentum:
        method = replace(job.method, gain=_GAIN_IF_UNEVEN, momentum=_MOMENTUM_IF_UNEVEN)
        job = replace(job, method=method)
    return _with(job, best)


def _compressions(job: Job) -> list[Compression]:
    shares = [Fraction(percent) / 100 for percent in _PERCENTS]
    # 2 bits halve the gains that δ sets, which only a common model is known to do without.
    kinds = (*_VALUES, "2bit") if job.has_common_mean else _VALUES
    return [
        replace(job.compression, keep=keep, values=values)
        for keep in (shares if "keep" in job.auto else [job.compression.keep])
        for values in (kinds if "values" in job.auto else [job.compression.values])
    ]


def _message(job: Job, size: int, timing: Timing, compression: Compression) -> _Message:
    degree = max(map(len, job.graph.neighbors.values()))
    a_message = _SECONDS_BESIDE_SCRIPT if job.is_attached else _SECONDS_A_MESSAGE
    compressor = make_compressor(compression, size)
    share = compression.kept(size) / size if "keep" in compressor.options else 1.0
    work = degree * a_message + timing.coding * (2 + 3 * (1 + degree) * share)
    transfer = timing.byte * (compressor.payload_bytes + ENVELOPE_BYTES)
    return _Message(compression, compressor.usual_delta, work, transfer)


def _options(job: Job, messages: list[_Message], timing: Timing) -> list[_Option]:
    method = job.method
    return [
        _Option(*choice, timing, method.overlap or 0, bool(method.whiten), method.has_mean_gain)
        for choice in product(
            messages,
            _LOCAL_STEPS if "local_steps" in job.auto else [method.local_steps],
            _LAGS if "lag" in job.auto else [method.lag],
        )
    ]


def _with(job: Job, best: _Option) -> Job:
    method = replace(
        job.method,
        local_steps=best.steps,
        lag=best.lag,
        overlap=best.overlap or None,
        timed_steps=job.timed_steps or None,
    )
    return replace(job, method=method, compression=best.message.compression, auto=frozenset())
