"""The make-believe network of faults.py, with nodes that leave and links that stay down."""

import numpy as np

from cednode.errors import Malformed
from cednode.peer.in_rounds.membership import Outdated
from cednode.peer.streams.frames import Echo
from cednode.peer.streams.framing import parse
from tests.faults import World


class ChurningWorld(World):
    def __init__(self, job, seed):
        super().__init__(job, seed, repeatable=False)
        self.down = set()  # links

    def run(self, faults):
        """Until the faults are over and every part has gone on for a while."""
        late = [self.machines[node] for node in sorted(self.job.graph.late)]
        for machine in late:
            machine.gone = self.random.random() < 0.7
        while not all(machine.begun or machine in late for machine in self.machines.values()):
            self.tick()
        kinds = [self.depart, self.come_back, self.come_back, self.break_link, self.mend_link]
        kinds += [self.split, self.evict_one_sidedly, self.crash, self.cut, self.crash_in_a_join]
        kinds += [self.come_back] * 2 * len(late)
        for _ in range(faults):
            for _ in range(self.random.choice([1, 4, 15, 50])):
                self.tick()
            self.random.choice(kinds)()
        self.settle()

    def settle(self):
        since = None
        for tick in range(3000):
            self.tick()
            rounds = {node: m.peer.round for node, m in self.present().items()}
            if not rounds and tick > 200:
                return
            same = since and since.keys() == rounds.keys()
            since = (since if same else rounds) if self.is_quiet() else None
            if since and all(
                rounds[node] > since[node] + 2 * len(self.machines) * (self.job.method.lag + 1)
                for node in rounds
            ):
                return
        awaited = {node: (m.peer.round, m.peer.awaited()) for node, m in self.present().items()}
        raise AssertionError(f"deadlock: {awaited}")

    def present(self):
        """A blank node that can reach nobody is not."""
        return {node: m for node, m in self.machines.items() if not m.gone and m.begun}

    def open_neighbors(self, node):
        names = self.job.graph.neighbors[node]
        return [
            n for n in names if not self.machines[n].gone and frozenset((node, n)) not in self.down
        ]

    def is_quiet(self):
        return all(
            list(machine.peer.ledger.accounts) == self.open_neighbors(node)
            and all(
                node in (theirs := self.machines[name].peer.ledger.accounts)
                and theirs[node].bond == account.bond
                for name, account in machine.peer.ledger.accounts.items()
            )
            for node, machine in self.present().items()
        )

    def parts(self):
        left = set(self.present())
        while left:
            part = [left.pop()]
            for node in part:
                part += [name for name in self.open_neighbors(node) if name in left]
                left -= set(part)
            yield sorted(part)

    def line_up(self, part):
        """Stops the nodes of a part between the same two rounds, and returns their methods."""
        machines = [self.machines[node] for node in part]
        last = max(machine.peer.round for machine in machines) + 1
        for machine in machines:
            machine.paused_at = last
        for _ in range(1000):
            if all(machine.peer.round == last for machine in machines):
                return [machine.agent.learner for machine in machines]
            self.tick()
        raise AssertionError("the part does not reach one round")

    def give_up(self, machine, neighbor):
        if not machine.peer.give_up_on(neighbor, "timeout"):
            self.reboot(machine)  # a node that is not set up exits, and is started again

    def dial(self, machine, neighbor):
        if frozenset((machine.node, neighbor)) not in self.down:
            super().dial(machine, neighbor)

    def deliver(self, machine, end, repeat):
        frame = parse(end.inbox[0])
        try:
            machine.read(end, repeat=False)
        except Outdated:
            machine.hang_up(end)
        except Malformed:
            assert isinstance(frame, Echo), "only echoes of two pasts may disagree"
            machine.hang_up(end)

    def crash(self):
        if any(not machine.gone for machine in self.machines.values()):
            super().crash()

    def crash_in_a_join(self):
        self.evict_one_sidedly()
        for _ in range(60):
            self.tick()
            if joining := list(filter(_is_joining, self.present().values())):
                self.faults["crash in a join"] += 1
                self.reboot(self.random.choice(joining))
                return

    def reboot(self, machine):
        for end in self.ends:
            end.closed |= end.node == machine.node
        machine.boot()

    def depart(self):
        if len(present := list(self.present().values())) > 1:
            self.faults["departure"] += 1
            self.reboot(machine := self.random.choice(present))
            machine.gone = True

    def come_back(self):
        if away := [machine for machine in self.machines.values() if machine.gone]:
            machine = self.random.choice(away)
            blank = self.random.random() < 0.5 and len(self.present()) > 0
            self.faults["return with an empty disk" if blank else "return"] += 1
            machine.gone, machine.disk = False, None if blank else machine.disk
            machine.boot()

    def break_link(self, edges=None):
        self.down |= set(map(frozenset, edges or [self.random.choice(self.job.graph.edges)]))
        for end in self.ends:
            if frozenset((end.node, end.neighbor)) in self.down and not end.closed:
                end.inbox.clear()
                if end.node < end.neighbor:  # the other end finds out later
                    self.machines[end.node].hang_up(end)

    def split(self):
        side = set(self.random.sample(self.job.graph.nodes, len(self.machines) // 2))
        self.faults["split"] += 1
        self.break_link([edge for edge in self.job.graph.edges if len(side & set(edge)) == 1])

    def mend_link(self):
        self.faults["mend"] += bool(self.down)
        self.down = {link for link in sorted(self.down, key=sorted) if self.random.random() < 0.3}

    def evict_one_sidedly(self):
        for machine in self.random.sample(
            list(self.present().values()), min(1, len(self.present()))
        ):
            if bonded := list(filter(machine.peer.is_attached, self.machines)):
                self.faults["one-sided cut"] += 1
                machine.peer.give_up_on(self.random.choice(bonded), "only this end noticed")


def _is_joining(machine):
    return not all(map(machine.peer.is_attached, machine.peer.awaited()))


def _under_way(machine):
    """The part of a node's φ that, with a lag, no u has taken in yet."""
    ledger, learner = machine.peer.ledger, machine.agent.learner
    rounds = range(max(ledger.own.first, ledger.round - ledger.lag), ledger.round)
    sent = [learner.decode(ledger.own[round]).updates[0].dense(6) for round in rounds]
    return learner.method.parameters["beta"] * sum(sent, np.zeros(6))


def assert_balanced(world, part):
    learners = world.line_up(part)
    x, phi, u, y = (
        np.array([getattr(each.method, name) for each in learners])
        for name in ("x", "phi", "u", "y")
    )
    ranks = [world.job.graph.rank[node] for node in part]
    w = world.job.graph.matrix()[np.ix_(ranks, ranks)]
    w *= [[b in world.open_neighbors(a) for b in part] for a in part]
    np.testing.assert_allclose(y.sum(axis=0), 0, atol=1e-11)
    seen = phi - [_under_way(world.machines[node]) for node in part]
    np.testing.assert_allclose(u, w.sum(axis=1, keepdims=True) * seen - w @ seen, atol=1e-11)
    np.testing.assert_allclose(x, phi - learners[0].method.parameters["gamma"] * u, atol=1e-11)
    assert all(learner.covers == part for learner in learners)
