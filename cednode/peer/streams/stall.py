"""Notices a link that connects again and again, but carries nothing new."""

from cednode.peer.streams.frames import Hello

# One or two are no proof: a neighbor may well be restarted twice during one long wait.
_FRUITLESS_STREAMS = 3


class Stall:
    """Each stream is judged by the hellos of the next, which show what has arrived at both ends."""

    def __init__(self) -> None:
        self.seconds = 0.0  # from the end of the first fruitless stream to the last hellos
        self.fruitless_streams = 0
        self._since = 0.0
        self._position: tuple[int, ...] | None = None
        self._bytes_read: tuple[int, int] | None = None

    def judge(
        self, own: Hello, theirs: Hello, written: int | None, down_since: float, now: float
    ) -> None:
        """`written` is the length of a pipe that is resumed. A new one only repeats the old."""
        position = (own.agreed, own.received, own.bond, theirs.agreed, theirs.received)
        bytes_read = None if written is None else (own.read, theirs.read)
        moved = bytes_read is not None and bytes_read != self._bytes_read
        if position != self._position or moved or theirs.read == written:
            self.fruitless_streams = 0
        else:
            self.fruitless_streams += 1
        if self.fruitless_streams == 1:
            self._since = down_since
        self.seconds = now - self._since if self.fruitless_streams >= _FRUITLESS_STREAMS else 0.0
        self._position, self._bytes_read = position, bytes_read
