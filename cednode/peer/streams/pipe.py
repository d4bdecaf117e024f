"""An edge's frames in order, over as many streams as it takes.

When a stream breaks and both processes live on, the next one resumes the pipe: each end says how
many bytes it has read, and the other goes on from that byte. The rest of the protocol never learns
of the break. In every other case the next stream starts a new pipe, and `Peer.connect` decides
what to send again.

Ping, Pong and Stop concern one stream only. They bypass the pipe, even between two pieces.
"""

from collections import deque

from msgspec.structs import replace

from cednode.errors import Malformed
from cednode.peer.streams import framing
from cednode.peer.streams.frames import Frame, Hello, Piece

# A break loses the piece under way. So pieces start small on each stream, and grow with it.
_SMALLEST_PIECE = 2 << 10
_PIECES_IN_STREAM = 8

# What is kept to send again. Only a fast link has more than this under way.
_KEPT_BYTES = 8 << 20
_KEPT_FRAMES = 1024


class Pipe:
    def __init__(self, id: int = 0) -> None:
        self.id = id  # 0: it cannot be resumed
        self.written = 0  # the bytes of all frames so far, the one under way included
        self._assembler = framing.Assembler()
        self._kept: deque[tuple[int, int, Frame]] = deque(maxlen=_KEPT_FRAMES)  # start, end, frame
        self._to_repeat: deque[Frame] = deque()
        self._data = b""  # the frame under way
        self._offset = 0
        self._stream_bytes = 0

    @classmethod
    def between(cls, own: Hello, theirs: Hello) -> "Pipe":
        """A new pipe. A neighbor that sends no nonce has a release that cannot resume one."""
        return cls(own.nonce ^ theirs.nonce if own.nonce and theirs.nonce else 0)

    @property
    def is_mid_frame(self) -> bool:
        return bool(self._data)

    @property
    def has_unsent(self) -> bool:
        return bool(self._data or self._to_repeat)

    def describe_in(self, hello: Hello, nonce: int) -> Hello:
        kept = self._kept[0][0] if self._kept else 0
        return replace(hello, nonce=nonce, pipe=self.id, read=self._assembler.read, kept=kept)

    def resume(self, own: Hello, theirs: Hello) -> bool:
        """Goes back to the first byte that the neighbor lacks. Both ends give the same answer."""
        if not 0 != self.id == own.pipe == theirs.pipe:
            return False
        if own.read < theirs.kept or theirs.read < own.kept:
            return False
        if theirs.read > self.written:
            self.id = 0
            raise Malformed(f"it claims to have read {theirs.read:,} of {self.written:,} bytes")
        lacking = [(start, frame) for start, end, frame in self._kept if end > theirs.read]
        self._to_repeat = deque(frame for _, frame in lacking[1:])
        self._data = framing.to_bytes(lacking[0][1]) if lacking else b""
        self._offset = theirs.read - lacking[0][0] if lacking else 0
        self._stream_bytes = 0
        return True

    def write(self, frame: Frame) -> None:
        """Call only when nothing is unsent."""
        self._data, start = framing.to_bytes(frame), self.written
        self.written += len(self._data)
        kept = self._kept
        kept.append((start, self.written, frame))
        while kept[0][1] < start - _KEPT_BYTES:
            kept.popleft()

    def next_bytes(self) -> bytes:
        """The next gRPC message: a whole frame, or a piece of one."""
        if not self._data:
            self._data = framing.to_bytes(self._to_repeat.popleft())
        data, start = self._data, self._offset
        if not start and (length := len(data)) <= _SMALLEST_PIECE:
            self._data, self._stream_bytes = b"", self._stream_bytes + length
            return data
        size = max(_SMALLEST_PIECE, self._stream_bytes // _PIECES_IN_STREAM)
        end = min(start + min(size, framing.PIECE_BYTES), len(data))
        self._stream_bytes += end - start
        last = end == len(data)
        self._data, self._offset = (b"", 0) if last else (data, end)
        return data if last and not start else framing.to_bytes(Piece(data[start:end], last))

    def read(self, data: bytes, limit: int) -> Frame | None:
        """Takes a gRPC message. Returns the frame that it completes, if any."""
        return self._assembler.feed(data, limit)
