"""Divides a node's time into computing and waiting."""

import math
from collections.abc import Mapping

from cednode.daemon.link import Link
from cednode.daemon.state import NodeState


class Stopwatch:
    """Its times are those of `time.monotonic`."""

    def __init__(self, state: NodeState, links: Mapping[str, Link]) -> None:
        self._state, self._links = state, links
        self._counted_to: float | None = None
        self._round_seconds = 0.0
        self._sent = 0.0
        # A loop that computes its next gradient loses no time, whatever this node waits for.
        self.caller_waits_since = -math.inf

    def note_work(self, started: float, now: float) -> None:
        tally, elapsed = self._state.tally, now - (self._counted_to or started)
        self._counted_to = self._sent = now
        self._round_seconds += elapsed
        tally.seconds += elapsed
        tally.compute_seconds += now - started

    def note_round(self, opened: float, now: float) -> None:
        """The barrier `opened`, and the messages have been applied by `now`."""
        tally, since = self._state.tally, max(self._sent or opened, self.caller_waits_since)
        tally.wait_seconds += max(0.0, opened - since)
        for name, link in self._links.items():
            wait = link.arrival - since if link.arrival > since else 0.0
            link.measures.waits.observe(wait)
            tally.waited_for[name] = tally.waited_for.get(name, 0.0) + wait
        self.note_work(opened, now)
        self._state.round_times.observe(self._round_seconds)
        self._round_seconds = 0.0
