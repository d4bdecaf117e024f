"""The differing tensors of a start, between nodes whose streams break at any time."""

import random
from collections import deque
from itertools import combinations

import pytest

from cednode.errors import Malformed
from cednode.peer.set_up import handout
from cednode.peer.set_up.handout import Handout
from cednode.peer.streams import framing
from cednode.peer.streams.frames import Part, Want

WHOLE = random.Random(0).randbytes(200)


class Holder:
    def __init__(self, lacking):
        self.data, self.handout, self.fetched = bytearray(WHOLE), Handout(), 0
        for each in lacking:
            self.data[each.start : each.stop] = bytes(len(each))
        self.handout.want(lacking)
        self.store()

    def store(self):
        while self.handout.arrived:
            part = self.handout.arrived.popleft()
            self.data[part.offset : part.offset + len(part.data)] = part.data
            self.fetched += len(part.data)
        if self.handout.is_complete:
            self.handout.offer(lambda at, length: bytes(self.data[at : at + length]), len(WHOLE))


@pytest.mark.parametrize("seed", range(100))
def test_every_node_gets_each_byte_that_it_lacks_once(seed, monkeypatch):
    monkeypatch.setattr(handout, "PART_BYTES", 7)
    rng = random.Random(seed)
    cuts = [sorted(rng.sample(range(len(WHOLE) + 1), 2 * rng.randrange(4))) for _ in range(4)]
    lacking = [[], *([*map(range, ends[::2], ends[1::2])] for ends in cuts)]
    nodes = dict(zip("abcde", map(Holder, lacking), strict=True))
    edges = {*zip("abcd", "bcde", strict=True), *rng.sample([*combinations("abcde", 2)], 3)}
    wires = {way: deque() for a, b in sorted(edges) for way in ((a, b), (b, a))}
    for turn in range(6000):
        a, b = way = rng.choice([*wires])
        if turn < 2000 and rng.random() < 0.03:
            for one, other in (way, way[::-1]):
                wires[one, other].clear()
                nodes[one].handout.disconnect(other)
        elif wires[way] and rng.random() < 0.5:
            nodes[b].handout.receive(a, framing.parse(wires[way].popleft()))
            nodes[b].store()
        elif frame := nodes[a].handout.next_frame(b):
            wires[way].append(framing.to_bytes(frame))
    assert [node.data for node in nodes.values()] == [WHOLE] * 5
    assert [node.fetched for node in nodes.values()] == [sum(map(len, each)) for each in lacking]


@pytest.mark.parametrize("ends", [[1], [5, 2], [0, 201], [0, 9, 3, 12]])
def test_a_want_beyond_the_start_is_refused(ends):
    with pytest.raises(Malformed):
        Holder([]).handout.receive("b", Want(ends))


@pytest.mark.parametrize(
    ("sender", "part"), [("c", Part(10, b"x")), ("b", Part(11, b"x")), ("b", Part(10, b"xyz"))]
)
def test_a_part_that_was_not_asked_for_is_refused(sender, part):
    node = Holder([range(10, 12)])
    node.handout.receive("b", Part(0, b""))
    with pytest.raises(Malformed):
        node.handout.receive(sender, part)
    assert not node.handout.arrived
