"""What a peer refuses, and that a refusal changes nothing."""

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from cednode.errors import Malformed, Refusal
from cednode.peer.in_rounds import exchange
from cednode.peer.in_rounds.exchange import StaleNeighbor
from cednode.peer.peer import Peer
from cednode.peer.streams import framing
from cednode.peer.streams.frames import Agreed, Echo, Message, Piece, Ready, Saved, Summary
from tests.faults import World
from tests.support import make_job


def running(until=3, seed=0, repeatable=True, **changes):
    world = World(make_job(topology={"graph": "line", "nodes": 2}, **changes), seed, repeatable)
    while min(machine.peer.exchange.saved for machine in world.machines.values()) < until:
        world.tick()
    for _ in range(20):
        world.tick()
    return [machine.peer for machine in world.machines.values()]


def shake(one, other):
    one.connect(one.hello(other.node), other.hello(one.node))


def bad_frames(peer):
    due = peer.ledger.accounts["n1"].tape.end
    good = peer.ledger.accounts["n1"].tape[due - 1]
    values, nan = good[:6], np.float16("nan").tobytes()
    return {
        "a payload has 7 bytes": Message(due, good[:-1]),
        "a payload has 9 bytes": Message(due, good + b"\0"),
        "not finite": Message(due, good[:2] + nan + good[4:]),
        "repeated": Message(due, values + bytes([0b00, 0b0011])),
        "index 6 is out of range": Message(due, values + bytes([0b00, 0b10001])),
        "was due": Message(due + 1, good),
        "again with other contents": Message(due - 1, bytes(2) + b"\1" + good[3:]),
        "never sent": Echo(peer.ledger.own.end, good),
        "which it cannot have": Saved(due + 5),
        "no set-up stage": Summary(len(peer.ledger.agreed), b""),
        "out of turn": Agreed(9, b""),
        "a Hello frame": peer.hello("n1"),
    }


def test_a_malformed_frame_changes_nothing():
    peer, _ = running()
    before = msgspec.msgpack.encode(peer.ledger)
    for message, frame in bad_frames(peer).items():
        with pytest.raises(Malformed, match=message):
            peer.receive("n1", frame)
        assert msgspec.msgpack.encode(peer.ledger) == before


def test_a_neighbor_cannot_run_ahead_without_limit():
    peer, _ = running()
    tape = peer.ledger.accounts["n1"].tape
    with pytest.raises(Malformed, match="over 4,096 rounds ahead"):
        for round in range(tape.end, 10**5):
            peer.receive("n1", Message(round, tape[round - 1]))
    assert tape.end == peer.exchange.saved + 4096


def test_a_node_waits_for_a_neighbor_whose_disk_is_stuck(monkeypatch):
    monkeypatch.setattr(exchange, "MAX_WINDOW", 10)
    world = World(make_job(), seed=0)
    world.machines["n1"].turn_disk = lambda: None
    for _ in range(500):
        world.tick()
    peer = world.machines["n0"].peer
    assert (peer.ledger.round, peer.awaited()) == (10, ["n1"])


def test_nothing_but_set_up_is_taken_before_set_up():
    job = make_job()
    parent, child = (Peer(job, node) for node in ("n0", "n1"))
    shake(parent, child)
    for frame in (Message(0, b""), Summary(0, b"junk"), Summary(0, b"\x80"), Summary(1, b"")):
        with pytest.raises(Malformed):
            parent.receive("n1", frame)
    assert parent.awaited() == ["n1"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 1}, "seed is 1 at n1 and 0 at n0"),
        ({"method": {"eta": 0.5}}, "method.eta is 0.5 at n1 and not set at n0"),
        ({"compression": {"keep": "50%"}}, "compression.keep is 50% at n1 and 2 at n0"),
        ({"topology": {"graph": "ring", "nodes": 3}}, "topology is 3 nodes, 3 edges"),
    ],
)
def test_the_handshake_names_the_setting_that_differs(changes, message):
    job, other = make_job(), make_job(**changes)
    with pytest.raises(Refusal, match=message):
        shake(Peer(job, "n0"), Peer(other, "n1"))


def test_the_handshake_checks_version_and_ids():
    one, other = running()
    for change, message in [({"protocol": 9}, "version 9"), ({"node": "x"}, "'x' answers")]:
        with pytest.raises(Refusal, match=message):
            one.connect(one.hello("n1"), replace(other.hello("n0"), **change))


def test_both_ends_see_that_a_state_is_gone():
    survivor, _ = running()
    job = make_job(topology={"graph": "line", "nodes": 2})
    blank = Peer(job, "n1")
    with pytest.raises(Refusal, match="the state of node n1 is gone"):
        shake(blank, survivor)
    with pytest.raises(StaleNeighbor):
        shake(survivor, blank)


def test_states_of_different_runs_do_not_mix():
    (one, _), (_, other) = (running(repeatable=False) for _ in range(2))
    shake(one, other)  # the same seed gives the same run
    tape = other.ledger.accounts["n0"].tape
    tape.payloads.append(bytes(8))
    one.ledger.own.payloads += [b"\1" * 8] * 2
    with pytest.raises(Refusal, match="different runs"):
        shake(one, other)
    with pytest.raises(Refusal, match="set up on different data"):
        one.receive("n1", Ready(1))


@pytest.mark.parametrize("size", [0, 100, framing.PIECE_BYTES - 8, framing.PIECE_BYTES, 1 << 20])
def test_frames_of_any_size_pass_in_bounded_pieces(size):
    frame, assembler = Message(2**40, bytes(size)), framing.Assembler()
    pieces = list(framing.serialize(frame))
    assert max(map(len, pieces)) <= framing.PIECE_BYTES + framing.ENVELOPE_BYTES
    results = [assembler.feed(piece, size + framing.ENVELOPE_BYTES) for piece in pieces]
    assert results == [None] * (len(pieces) - 1) + [frame]


def test_pieces_past_the_limit_are_refused_at_once():
    (piece,) = framing.serialize(Piece(bytes(600), last=False))
    assembler = framing.Assembler()
    assert assembler.feed(piece, 1000) is None
    with pytest.raises(Malformed, match="limit of 1,000 bytes"):
        assembler.feed(piece, 1000)
