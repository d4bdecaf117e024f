"""What a checkpoint holds of a node's logs. The rows stay in the files, so it is small."""

import heapq
import os

import numpy as np
from msgspec import Struct

from cednode.problems.logs.reading import Seen
from cednode.problems.logs.scores import Stored
from cednode.problems.logs.tracker import Log, Place, Stamp, Tracker
from cednode.problems.logs.window import Newest
from cednode.problems.spec import Window
from cednode.vectors import Vector

_LATEST = 8  # files, beside those with rows in the window
_ARRIVALS = 32


class Kept(Struct, array_like=True):
    path: bytes
    stamp: Stamp
    place: Place
    partitions: tuple[str, ...]
    is_unread: bool
    rows: int  # in the window


class Bookmark(Struct):
    files: list[Kept]
    forgotten_until: float  # when the latest of the other files was written
    window: Window
    arrived: list[tuple[int, float]]  # by when the window's rows had, up to some places in it
    seen: Seen
    scores: Stored

    @classmethod
    def of(cls, tracker: Tracker, window: Newest[Log], seen: Seen, scores: Stored) -> "Bookmark":
        rows, present = window.by_origin(), tracker.logs.values()
        latest = heapq.nlargest(_LATEST, present, key=lambda file: file.stamp.modified)
        kept = dict.fromkeys([*rows, *latest, *(file for file in present if file.is_unread)])
        tracker.forget(file for file in present if file not in kept)
        files = [
            Kept(os.fsencode(f.path), f.stamp, f.place, f.partitions, f.is_unread, rows[f])
            for f in kept
        ]
        arrived = _outline(window.arrivals)
        return cls(files, tracker.forgotten_until, window.limits, arrived, seen, scores)

    def restore(self, tracker: Tracker) -> dict[Log, Kept]:
        logs = {
            Log(os.fsdecode(f.path), f.stamp, f.place, f.partitions, f.is_unread): f
            for f in self.files
        }
        tracker.logs = {file.stamp: file for file in logs}
        tracker.forgotten_until = self.forgotten_until
        return logs

    def arrivals(self, written: Vector) -> Vector:
        """Of the last rows before the files' places. Takes when each one's file was written."""
        if not self.arrived:
            return written
        places, times = map(np.array, zip(*self.arrived, strict=True))
        rows = np.arange(-len(written), 0) + places[-1] + 1
        arrivals: Vector = times[np.searchsorted(places, rows)]
        return np.minimum(arrivals, written, out=arrivals, where=rows < 0)


def _outline(arrivals: Vector) -> list[tuple[int, float]]:
    """It is exact where rows come in large bursts."""
    ends = np.flatnonzero(np.diff(arrivals, append=np.inf))
    spread = np.linspace(0, len(arrivals) - 1, _ARRIVALS * bool(len(arrivals)))
    return [
        (end, float(arrivals[end]))
        for end in sorted({*ends[np.searchsorted(ends, spread)].tolist()})
    ]
