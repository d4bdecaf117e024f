"""Passes on the tensors in which the scripts' starts differ, as one long row of bytes.

A node that lacks some asks all neighbors whether they have them, and takes its ranges from the
first that does. If that stream ends, it asks again for the rest. So any node can serve any other
at any time of the run, and none holds more than a few parts in memory.
"""

from collections import deque
from collections.abc import Callable, Iterable
from itertools import chain

from cednode.errors import Malformed
from cednode.peer.streams.frames import Part, Want

PART_BYTES = 128 << 10

Read = Callable[[int, int], bytes]  # by the offset and the length

_HAS_ALL = Part(0, b"")


class Handout:
    def __init__(self) -> None:
        self.arrived: deque[Part] = deque()  # for the driver to store
        self._lacking: deque[range] = deque()
        self._source: str | None = None
        self._asked: set[str] = set()  # whether they have them; the source, for its ranges
        self._read: Read | None = None
        self._size = 0
        self._owed: dict[str, deque[range]] = {}  # empty for a neighbor that only asks whether

    @property
    def is_complete(self) -> bool:
        return not self._lacking

    def want(self, ranges: Iterable[range]) -> None:
        self._lacking = deque(filter(None, ranges))

    def offer(self, read: Read, size: int) -> None:
        """Call once this node has all of them."""
        self._read, self._size = read, size

    def disconnect(self, neighbor: str) -> None:
        self._owed.pop(neighbor, None)
        self._asked.discard(neighbor)
        if neighbor == self._source:
            self._source = None
            self._asked.clear()

    def next_frame(self, neighbor: str) -> Want | Part | None:
        if neighbor in self._owed and self._read:
            return self._next_part(neighbor, self._read)
        if not self._lacking or neighbor in self._asked:
            return None
        self._asked.add(neighbor)
        ranges = self._lacking if neighbor == self._source else ()
        return Want([*chain(*((each.start, each.stop) for each in ranges))])

    def receive(self, neighbor: str, frame: Want | Part) -> None:
        if isinstance(frame, Want):
            ends = [*frame.ends]
            if len(ends) % 2 or ends != sorted(ends) or max(ends, default=0) > self._size:
                raise Malformed("it wants what the start does not have")
            self._owed[neighbor] = deque(map(range, ends[::2], ends[1::2]))
        elif frame.data:
            self._take(neighbor, frame)
        elif self._lacking and not self._source:
            self._source = neighbor
            self._asked.discard(neighbor)

    def _next_part(self, neighbor: str, read: Read) -> Part:
        owed = self._owed[neighbor]
        part = _HAS_ALL
        if owed:
            first = _take_from(owed, PART_BYTES)
            part = Part(first.start, read(first.start, len(first)))
        if not owed:
            del self._owed[neighbor]
        return part

    def _take(self, neighbor: str, part: Part) -> None:
        due = self._lacking[0] if self._lacking and neighbor == self._source else range(0)
        if part.offset != due.start or len(part.data) > len(due):
            raise Malformed("a part of the start arrived out of turn")
        _take_from(self._lacking, len(part.data))
        self.arrived.append(part)


def _take_from(ranges: deque[range], most: int) -> range:
    first = ranges.popleft()
    if rest := first[most:]:
        ranges.appendleft(rest)
    return first[:most]
