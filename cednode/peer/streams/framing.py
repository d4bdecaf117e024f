"""Frames as bytes.

A large frame travels in pieces. So gRPC's message limit is one small number for every model, and
what a neighbor can make a node hold is limited by the model alone.
"""

from collections.abc import Iterator
from typing import Any, cast, get_args

from google.protobuf.message import DecodeError
from msgspec.structs import asdict

from cednode import kernel
from cednode.errors import Malformed
from cednode.peer.streams.frames import Frame, Mean, Message, Piece, Ping, Pong, Stop, Sum
from cednode.wire import node_pb2

PIECE_BYTES = 256 << 10
ENVELOPE_BYTES = 64  # more than protobuf ever adds around a payload

_GRPC_PREFIX = 5
_HTTP2_HEADER = 9
_HTTP2_FRAME = 16384

_BESIDE_THE_PIPE = (Ping, Pong, Stop)
_KINDS = {kind.__name__.lower(): kind for kind in get_args(Frame)}
_NAMES = {kind: name for name, kind in _KINDS.items()}


def serialize(frame: Frame) -> Iterator[bytes]:
    """The fewest gRPC messages that carry a frame."""
    data = to_bytes(frame)
    if len(data) <= PIECE_BYTES:
        yield data
        return
    for start in range(0, len(data), PIECE_BYTES):
        end = start + PIECE_BYTES
        yield to_bytes(Piece(data[start:end], last=end >= len(data)))


def parse(data: bytes) -> Frame:
    if kernel.compiled and (fields := kernel.compiled.read_message(data)):
        return Message(*fields)
    try:
        parsed = node_pb2.Frame.FromString(data)
    except DecodeError:
        raise Malformed("a frame is not valid protobuf") from None
    if (name := parsed.WhichOneof("kind")) == "message":  # nearly every frame is one
        message = parsed.message
        return Message(message.round, message.payload)
    if name is None:
        raise Malformed("a frame is empty or of an unknown kind")
    body, kind = getattr(parsed, name), _KINDS[name]
    return cast(Frame, kind(*[getattr(body, field) for field in kind.__struct_fields__]))


class Assembler:
    """Puts the pieces of one pipe back together."""

    def __init__(self) -> None:
        self.read = 0  # bytes of the pipe's frames
        self._pieces = bytearray()

    def feed(self, data: bytes, limit: int) -> Frame | None:
        frame = parse(data)
        if type(frame) in _BESIDE_THE_PIPE:
            return frame
        if type(frame) is not Piece:
            if self._pieces:
                raise Malformed("a frame interrupts the pieces of another")
            self.read += len(data)
            return frame
        if len(self._pieces) + len(frame.data) > limit:
            raise Malformed(f"a frame is longer than the limit of {limit:,} bytes")
        self._pieces += frame.data
        self.read += len(frame.data)
        if not frame.last:
            return None
        whole, self._pieces = self._pieces, bytearray()
        return parse(cast(bytes, memoryview(whole)))


def wire_length(length: int) -> int:
    """What a gRPC message of this length takes of a connection, before TLS and TCP/IP."""
    prefixed = length + _GRPC_PREFIX
    return prefixed + _HTTP2_HEADER * -(-prefixed // _HTTP2_FRAME)


def message_wire_length(round: int, payload: bytes) -> int:
    return sum(wire_length(len(data)) for data in serialize(Message(round, payload)))


def to_bytes(frame: Frame) -> bytes:
    if type(frame) is Message and kernel.compiled:
        return cast(bytes, kernel.compiled.write_message(frame.round, frame.payload))
    if isinstance(frame, Sum | Mean) and not frame.coarse:  # protobuf would copy the model thrice
        inner = _field_start(1, len(frame.values))
        number = node_pb2.Frame.DESCRIPTOR.fields_by_name[_NAMES[type(frame)]].number
        return _field_start(number, len(inner) + len(frame.values)) + inner + frame.values
    body: Any = {_NAMES[type(frame)]: asdict(frame)}
    return node_pb2.Frame(**body).SerializeToString()


def _field_start(number: int, length: int) -> bytes:
    """Protobuf's tag and length, seven bits a byte."""
    start = bytearray()
    for value in (number << 3 | 2, length):
        while value > 127:
            start.append(value & 127 | 128)
            value >>= 7
        start.append(value)
    return bytes(start)
