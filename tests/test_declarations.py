"""The end of a run whose nodes have each changed other tensors, with crashes and broken streams."""

import random

import numpy as np
import pytest

from cednode.graph import Graph
from cednode.peer.in_rounds.averaging import Averaging
from cednode.peer.in_rounds.ledger import Account, Ledger

NAMES = ["a", "b", "c", "d"]
GRAPHS = {
    "line": [("a", "b"), ("b", "c"), ("c", "d")],
    "complete": [(one, other) for one in NAMES for other in NAMES if one < other],
}


class Tensors:
    """A node has a word on each tensor that any node has changed. Its values are its rank."""

    def __init__(self, rank, changed):
        self.rank, self.changed = rank, changed

    def declare(self, heard):
        return [f"{name} {self.rank % 2}" for name in {*self.changed, *(word[0] for word in heard)}]

    def entries(self, declared, is_root):
        return np.array([float(self.rank)] * len(declared) + [is_root] * bool(declared))


class End:
    def __init__(self, graph, changed, offer):
        self.graph, self.changed, self.offer = graph, changed, offer
        self.nodes, self.ledgers, self.saved, self.under_way = {}, {}, {}, {}
        self.begun = set()
        for name in NAMES:
            self.start(name)

    def start(self, name):
        mean, declared = self.saved.get(name, (b"", ()))
        accounts = {other: Account() for other in self.graph.neighbors[name]}
        ledger = self.ledgers[name] = Ledger(accounts, mean=mean, declared=declared)
        node = self.nodes[name] = Averaging(self.graph, name, ledger, may_declare=True)
        node.beside = Tensors(NAMES.index(name), self.changed[name])
        node.offer(self.offer)
        for other in accounts.keys() & self.nodes.keys():
            self.connect(name, other)
        self.begun.discard(name)

    def connect(self, one, other):
        for here, there in ((one, other), (other, one)):
            self.nodes[here].connect(there)
            self.under_way[here, there] = []

    def tick(self, dice):
        one, other = dice.choice(sorted(self.under_way))
        node, queue, what = self.nodes[one], self.under_way[one, other], dice.randrange(3)
        if what == 0 and (frame := node.next_frame(other)):
            queue.append(frame)
        elif what == 1 and queue:
            self.nodes[other].receive(one, queue.pop(0))
        elif what == 2 and one not in self.begun:  # its neighbors may have ended their rounds first
            self.begun.add(one)
            node.begin(np.array([2.0 * NAMES.index(one)]))
        elif what == 2 and not node.awaited():
            self.saved[one] = node.conclude().tobytes(), self.ledgers[one].declared
            node.mark_saved()


@pytest.mark.parametrize("graph", GRAPHS)
def test_all_come_to_one_set_and_one_mean(graph):
    for seed in range(60):
        dice = random.Random(seed)
        changed = {name: dice.sample("xyz", dice.choice([0, 0, 1, 2])) for name in NAMES}
        offer = np.array([7.0]) if graph == "complete" and seed % 2 else None
        end = End(Graph.metropolis(NAMES, GRAPHS[graph]), changed, offer)
        for _ in range(dice.randrange(6)):
            for _ in range(dice.randrange(200)):
                end.tick(dice)
            if dice.random() < 0.5:
                end.start(dice.choice(NAMES))
            else:
                end.connect(*dice.choice(GRAPHS[graph]))
        for _ in range(5000):
            if len(end.saved) == len(NAMES):
                break
            end.tick(dice)

        names = sorted({name for each in changed.values() for name in each})
        declared = tuple(f"{name} {parity}" for name in names for parity in (0, 1))
        mean = [3 if offer is None else 7] + [1.5] * len(declared) + [0.25] * bool(declared)
        assert end.saved == dict.fromkeys(NAMES, (np.array(mean, float).tobytes(), declared)), seed
