"""Frames across streams that break."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from cednode.errors import Malformed
from cednode.peer.peer import Peer
from cednode.peer.streams import framing
from cednode.peer.streams.frames import Mean, Message, Ping, Sum
from cednode.peer.streams.pipe import Pipe
from cednode.peer.streams.stall import Stall
from cednode.wire import node_pb2
from tests.support import make_job

HELLO = Peer(make_job(), "n0").hello("n1")
LIMIT = 1 << 30


def resume(sender, receiver):
    one, other = (pipe.describe_in(HELLO, nonce=1) for pipe in (sender, receiver))
    answers = sender.resume(one, other), receiver.resume(other, one)
    assert answers[0] == answers[1]
    return answers[0]


@given(
    st.lists(st.sampled_from([0, 10, 2040, 2048, 5000, 300_000]), min_size=1, max_size=6),
    st.lists(st.tuples(st.integers(0, 12), st.integers(0, 12)), max_size=10),
)
def test_every_frame_arrives_once_and_in_order_wherever_streams_break(sizes, streams):
    frames = [Message(round, bytes([round]) * size) for round, size in enumerate(sizes)]
    sender, receiver, waiting, arrived = Pipe(1), Pipe(1), frames.copy(), []
    for delivered, lost in [*streams, (1000, 0)]:
        for turn in range(delivered + lost):
            if not sender.has_unsent and waiting:
                sender.write(waiting.pop(0))
            if sender.has_unsent:
                data = sender.next_bytes()
                assert len(data) <= framing.PIECE_BYTES + framing.ENVELOPE_BYTES
                if turn < delivered:
                    assert receiver.read(framing.to_bytes(Ping(1)), LIMIT) == Ping(1)
                    arrived += filter(None, [receiver.read(data, LIMIT)])
        assert resume(sender, receiver)
    assert arrived == frames


def test_a_break_costs_at_most_an_eighth_of_what_the_stream_carried():
    (pipe := Pipe(1)).write(Message(0, bytes(10 << 20)))
    carried, pieces = 0, 0
    while pipe.has_unsent:
        size = len(framing.parse(pipe.next_bytes()).data)
        assert size <= max(2048, carried / 8)
        carried, pieces = carried + size, pieces + 1
    assert pieces < 90


def test_a_pipe_is_not_resumed_with_a_stranger_or_past_what_is_kept():
    assert not resume(Pipe(1), Pipe(2))
    assert not resume(Pipe(), Pipe())
    assert Pipe.between(replace(HELLO, nonce=5), HELLO).id == 0
    sender = Pipe(1)
    for round in range(2000):
        sender.write(Message(round, b"x"))
        sender.next_bytes()
    assert not resume(sender, Pipe(1))


def test_a_neighbor_cannot_have_read_more_than_was_written():
    pipe = Pipe(1)
    own = pipe.describe_in(HELLO, nonce=1)
    with pytest.raises(Malformed, match="claims to have read 5 of 0"):
        pipe.resume(own, replace(own, read=5))
    assert not pipe.id


@pytest.mark.parametrize(
    ("hello", "written", "seconds"),
    [
        (lambda turn: HELLO, None, 35),
        (lambda turn: replace(HELLO, read=turn), None, 35),  # of pipes that are then dropped
        (lambda turn: replace(HELLO, read=7), 9, 35),
        (lambda turn: replace(HELLO, read=7), 7, 0),  # there was nothing to send
        (lambda turn: replace(HELLO, read=turn), 9, 0),
        (lambda turn: replace(HELLO, received=turn), None, 0),
    ],
)
def test_only_streams_that_fail_to_carry_what_is_waiting_are_a_stall(hello, written, seconds):
    stall = Stall()
    for turn in range(5):
        stall.judge(hello(turn), hello(turn), written, down_since=10 * turn - 5, now=10 * turn)
    assert stall.seconds == seconds


@pytest.mark.parametrize("length", [1, 125, 126, 127, 128, 70_000])
@pytest.mark.parametrize("kind", [Sum, Mean])
def test_a_whole_model_is_framed_as_protobuf_would(kind, length):
    expected = node_pb2.Frame(**{kind.__name__.lower(): {"values": bytes(length)}})
    assert framing.to_bytes(kind(bytes(length))) == expected.SerializeToString()
