"""The times that `auto` needs, as far as one machine can know them."""

import time
from collections.abc import Callable, Sequence
from fractions import Fraction
from statistics import median_low
from typing import Any

from msgspec.structs import replace

from cednode.compress import Compression, make_compressor
from cednode.peer.plans.timing import Timing
from cednode.peer.set_up.preparation import Preparation
from cednode.rngs import Rngs

_TRIALS = 9
_ENOUGH_SECONDS = 0.5
_MOST_CODED = 1 << 18  # entries; the time for a larger model is in proportion


def time_work(
    preparation: Preparation[Any], agreed: Sequence[bytes], steps: Sequence[float] = ()
) -> Timing:
    """`steps` are the seconds that a user's loop took for its gradients."""
    if trial := preparation.trial_step(agreed):
        steps = _durations(trial)
    size = preparation.trained_size(agreed)
    rng = Rngs(0, "timing").at(0)
    vector = rng.standard_normal(min(size, _MOST_CODED))
    compressor = make_compressor(Compression("topk", Fraction(1, 10)), vector.size)
    coding = _durations(lambda: compressor.decode(compressor.encode(vector, lambda: rng)))
    delay = preparation.job.topology.hosts[preparation.node].delay
    return Timing(delay + median_low(steps or [0.0]), min(coding) * size / vector.size)


def time_emulated(preparation: Preparation[Any], agreed: Sequence[bytes]) -> Timing:
    """With the links as the topology describes them."""
    job, node = preparation.job, preparation.node
    links = list(
        filter(None, (job.topology.link(node, name) for name in job.graph.neighbors[node]))
    )
    return replace(
        time_work(preparation, agreed),
        latency=max((link.latency for link in links), default=0.0),
        byte=max((8 / link.bandwidth for link in links), default=0.0),
    )


def _durations(work: Callable[[], object]) -> list[float]:
    """At least two, since the first call may have to load or allocate something."""
    durations: list[float] = []
    while len(durations) < 2 or (len(durations) < _TRIALS and sum(durations) < _ENOUGH_SECONDS):
        started = time.perf_counter()
        work()
        durations.append(time.perf_counter() - started)
    return durations
