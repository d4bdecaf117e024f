"""Peers on a make-believe network and disk, where a seed decides all that goes wrong."""

import random
from collections import Counter, deque
from dataclasses import dataclass, field

import msgspec
import numpy as np

from cednode.peer import setup
from cednode.peer.agent import Agent
from cednode.peer.exchange import StaleNeighbor
from cednode.peer.frames import Hello
from cednode.peer.framing import parse, serialize
from cednode.peer.ledger import Ledger
from cednode.peer.membership import Outdated
from cednode.peer.peer import Peer
from cednode.problems.sources import load_shares


@dataclass(eq=False)
class End:
    """One end of a connection. The other end may be long dead without this one knowing."""

    node: str
    neighbor: str
    inbox: deque = field(default_factory=deque)
    other: "End" = None
    hello: Hello = None  # its own, once sent
    established: bool = False
    closed: bool = False

    def write(self, frame):
        self.other.inbox.extend(serialize(frame))


class Machine:
    def __init__(self, job, node, share, noise):
        self.job, self.node, self.share, self.noise = job, node, share, noise
        self.disk = None
        self.gone = False  # has exited for good
        self.boot()

    def boot(self):
        ledger = msgspec.msgpack.decode(self.disk[0], type=Ledger) if self.disk else None
        self.peer = Peer(self.job, self.node, ledger)
        self.agent = Agent(self.job, self.node, self.share)
        self.ends = {}
        self.begun = self.resting = self.replayed = False
        self.reported = -1
        self.writing = None

    @property
    def finished(self):
        return self.begun and (
            self.peer.ledger.round == self.job.rounds or self.agent.learner.converged
        )

    def compute(self):
        ledger, exchange, membership = self.peer.ledger, self.peer.exchange, self.peer.membership
        if (stage := len(ledger.agreed)) < len(setup.STAGES):
            children = self.peer.agreement.children_summaries()
            if children is not None and self.reported < stage:
                own = self.agent.summarize(ledger.agreed)
                self.peer.agreement.report(stage, setup.merge(stage, [own, *children]))
                self.reported = stage
        elif not self.begun:
            self.agent.begin(ledger.agreed)
            for name, array in self.disk[1].items() if self.disk else ():
                self.agent.learner.arrays()[name][:] = array
            self.peer.begin(self.agent.learner)
            self.begun = True
        elif self.resting:
            if not membership.awaited():
                membership.go_on()
                self.resting = False
                if exchange.needs_checkpoint:
                    self.start_checkpoint()
        elif self.finished:
            self.gone = ledger.settled and exchange.saved == ledger.round and not self.unsent()
        elif ledger.proposed and exchange.may_absorb():
            if membership:
                membership.catch_up()
            self.agent.learner.absorb(ledger.round, messages := exchange.messages())
            exchange.advance(len(messages))
            if membership:
                membership.rest(self.replayed)
                self.resting = True
            elif exchange.needs_checkpoint:
                self.start_checkpoint()
        elif not ledger.proposed and exchange.may_propose():
            if membership:
                membership.catch_up()
            self.replayed = exchange.first_sent() is not None
            exchange.send(
                self.agent.learner.propose(ledger.round, self.gradient, exchange.first_sent())
            )

    def gradient(self, x):
        gradient = self.agent.gradient(self.peer.ledger.round, x)
        return gradient + self.noise.standard_normal(x.size) if self.noise else gradient

    def unsent(self):
        return sum(self.send(end) for end in list(self.ends.values()))

    def send(self, end):
        try:
            if end.established and (frame := self.peer.next_frame(end.neighbor)):
                end.write(frame)
                return True
        except Outdated:
            self.hang_up(end)
        return False

    def start_checkpoint(self):
        if self.begun and not self.writing:
            arrays = {name: a.copy() for name, a in self.agent.learner.arrays().items()}
            ledger = self.peer.ledger
            self.writing = (
                msgspec.msgpack.encode(ledger.copy()),
                arrays,
                ledger.round,
                self.peer.exchange.jumps,
            )

    def turn_disk(self):
        """A checkpoint first lands, and only later is known to have."""
        if self.writing is None:
            if self.finished and self.peer.exchange.saved < self.peer.ledger.round:
                self.start_checkpoint()
        elif self.disk is not self.writing:
            self.disk = self.writing
        else:
            self.peer.exchange.mark_saved(*self.writing[2:])
            self.writing = None

    def hang_up(self, end):
        end.closed = True
        if self.ends.get(end.neighbor) is end:
            del self.ends[end.neighbor]
            self.peer.disconnect(end.neighbor)

    def read(self, end, repeat):
        frame = parse(end.inbox[0] if repeat and end.established else end.inbox.popleft())
        if end.established:
            return self.peer.receive(end.neighbor, frame)
        own = end.hello or self.peer.hello(end.neighbor)
        if not end.hello:
            end.write(own)
        try:
            self.peer.connect(own, frame)
        except StaleNeighbor:
            assert end.other.closed, "only a hello that was long on its way can be out of date"
            return self.hang_up(end)
        if (old := self.ends.get(end.neighbor, end)) is not end:
            old.closed = True
        self.ends[end.neighbor], end.established = end, True
        return None


class World:
    def __init__(self, job, seed, repeatable=True):
        self.job = job
        self.random = random.Random(seed)
        self.faults = Counter()
        nodes = job.graph.nodes
        noise = None if repeatable else np.random.default_rng(seed)
        shares = load_shares(job.problem, job.seed, nodes, nodes)
        self.machines = {n: Machine(job, n, t, noise) for n, t in zip(nodes, shares, strict=True)}
        self.ends = []

    def run(self, faults):
        """Until every node has its last round on its disk."""
        rate = self.random.choice([0.005, 0.02, 0.1])
        for _ in range(20_000):
            if all(
                m.finished and m.disk and m.disk[2] == m.peer.ledger.round
                for m in self.machines.values()
            ):
                return
            if faults and self.random.random() < rate:
                faults -= 1
                self.random.choice([self.crash, self.crash, self.cut])()
            self.tick()
        raise AssertionError(
            f"deadlock: { ({n: m.peer.awaited() for n, m in self.machines.items()}) }"
        )

    def tick(self):
        """Some of the things that could happen next. Whatever is left out is thereby delayed."""
        chance = self.random.random
        for machine in self.machines.values():
            if machine.gone or chance() < 0.3:
                continue
            machine.compute()
            if chance() < 0.05:
                machine.start_checkpoint()
            if chance() < 0.3:
                machine.turn_disk()
            for end in list(machine.ends.values()):
                while chance() < 0.7 and machine.send(end):
                    pass
        for dialer, listener in self.job.graph.edges:
            if listener not in self.machines[dialer].ends and chance() < 0.5:
                self.dial(self.machines[dialer], listener)
        self.ends = [end for end in self.ends if not end.closed]
        for end in self.ends:
            machine = self.machines[end.node]
            # What a dead end had sent is slow, and may arrive after its successor's frames.
            while end.inbox and not end.closed and chance() < (0.15 if end.other.closed else 0.7):
                repeat = chance() < 0.03
                self.faults["duplicate"] += repeat
                self.deliver(machine, end, repeat)
            if end.other.closed and chance() < 0.1:
                machine.hang_up(end)

    def deliver(self, machine, end, repeat):
        machine.read(end, repeat)

    def dial(self, machine, neighbor):
        if machine.gone or self.machines[neighbor].gone:
            return
        near, far = End(machine.node, neighbor), End(neighbor, machine.node)
        near.other, far.other = far, near
        near.hello = machine.peer.hello(neighbor)
        near.write(near.hello)
        machine.ends[neighbor] = near
        self.ends += [near, far]

    def crash(self):
        machines = [machine for machine in self.machines.values() if not machine.gone]
        count = self.random.choice([1, 1, 2, len(machines)])
        for machine in self.random.sample(machines, min(count, len(machines))):
            saved = machine.disk[2] if machine.disk else 0
            self.faults["crash in set-up"] += not machine.begun
            self.faults["crash in a checkpoint"] += machine.writing is not None
            self.faults["crash at the end"] += machine.peer.ledger.round >= self.job.rounds - 1
            self.faults["stale checkpoint"] += saved < machine.peer.ledger.round
            for end in self.ends:
                end.closed |= end.node == machine.node
            machine.boot()

    def cut(self):
        if self.ends:
            end = self.random.choice(self.ends)
            self.faults["cut"] += 1
            self.machines[end.node].hang_up(end)
            for _ in range(self.random.randint(0, len(end.other.inbox))):
                end.other.inbox.pop()
