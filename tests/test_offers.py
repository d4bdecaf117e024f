"""The end of a run in which the nodes may have a common model, with crashes and broken streams."""

import random
from itertools import combinations, permutations

import numpy as np
import pytest

from cednode.errors import Malformed
from cednode.graph import Graph
from cednode.peer.in_rounds.averaging import Averaging
from cednode.peer.in_rounds.ledger import Account, Ledger
from cednode.peer.streams.frames import Closing, Mean, Sum

NAMES = ["a", "b", "c"]
GRAPH = Graph.metropolis(NAMES, list(combinations(NAMES, 2)))
COMMON = np.array([7.0, 8.0])


class End:
    def __init__(self, size, offers):
        self.models = {name: np.arange(size) + 3.0 * rank for rank, name in enumerate(NAMES)}
        self.offers, self.saved = dict(zip(NAMES, offers, strict=True)), {}
        self.nodes, self.under_way, self.sent = {}, {}, []
        for name in NAMES:
            self.start(name)

    def start(self, name):
        accounts = {other: Account() for other in GRAPH.neighbors[name]}
        ledger = Ledger(accounts, mean=self.saved.get(name, b""))
        node = self.nodes[name] = Averaging(GRAPH, name, ledger)
        node.offer(self.offers[name])
        node.begin(self.models[name])
        for other in self.nodes.keys() - {name}:
            self.connect(name, other)

    def connect(self, *ends):
        for one, other in permutations(ends):
            self.nodes[one].connect(other)
            self.under_way[one, other] = []

    def tick(self, dice):
        one, other = dice.sample(NAMES, 2)
        node, queue, what = self.nodes[one], self.under_way[one, other], dice.randrange(3)
        if what == 0 and (frame := node.next_frame(other)):
            queue.append(frame)
            self.sent.append(frame)
        elif what == 1 and queue:
            self.nodes[other].receive(one, queue.pop(0))
        elif what == 2 and not node.awaited():
            self.saved[one] = node.conclude().tobytes()
            node.mark_saved()

    def run(self, seed, faults):
        dice = random.Random(seed)
        for _ in range(faults):
            for _ in range(dice.randrange(60)):
                self.tick(dice)
            self.start(dice.choice(NAMES)) if dice.random() < 0.5 else self.connect(*NAMES[1:])
        for _ in range(600):
            self.tick(dice)
        return [np.frombuffer(self.saved[name]).tolist() for name in NAMES]


@pytest.mark.parametrize("size", [2, 3], ids=["weights", "and a buffer"])
def test_equal_offers_stand_for_the_mean_and_are_never_sent(size):
    for seed in range(60):
        end = End(size, [COMMON] * 3)
        assert end.run(seed, faults=seed % 5) == [[7, 8, 5][:size]] * 3
        lengths = {len(frame.values) for frame in end.sent if isinstance(frame, Sum | Mean)}
        assert lengths == ({8} if size == 3 else set())


@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize("odd", [None, COMMON + 1])
@pytest.mark.parametrize("size", [2, 3])
def test_one_other_offer_makes_all_take_the_mean(size, odd, place):
    offers = [odd if rank == place else COMMON for rank in range(3)]
    for seed in range(25):
        assert End(size, offers).run(seed, faults=seed % 5) == [[3, 4, 5][:size]] * 3


def test_a_sum_of_the_buffers_alone_is_refused_where_the_offers_differ():
    root = End(3, [COMMON] * 3).nodes["a"]
    root.next_frame("b")
    root.receive("b", Closing(0, (), False, "another"))
    with pytest.raises(Malformed, match="other entries than the offers"):
        root.receive("b", Sum(bytes(8)))
