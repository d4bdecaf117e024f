"""Peers on a make-believe network and disk, where a seed decides all that goes wrong."""

import math
import random
from collections import Counter, deque
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import msgspec
import numpy as np

from cednode.errors import Refusal
from cednode.peer.actions import (
    Apply,
    Begin,
    Compute,
    Export,
    Finish,
    Idle,
    MaySave,
    Measure,
    Merge,
    Save,
    Step,
    Summarize,
    Wait,
)
from cednode.peer.in_rounds.exchange import StaleNeighbor
from cednode.peer.in_rounds.ledger import Ledger
from cednode.peer.in_rounds.membership import Outdated
from cednode.peer.peer import Peer
from cednode.peer.plans.timing import Timing
from cednode.peer.set_up import stages
from cednode.peer.set_up.preparation import NO_RESTART
from cednode.peer.set_up.trainer import ProblemPreparation
from cednode.peer.streams.frames import Hello
from cednode.peer.streams.framing import parse, serialize
from cednode.problems.sources import load_shares

TIMEOUT = 25  # ticks
TIMING = Timing(step=0.02, latency=0.05, byte=1e-3)

# Every seed sets up the same job, so that arithmetic is done once.
summarize = lru_cache(64)(ProblemPreparation.summarize)
merge = lru_cache(64)(stages.merge)


def prepare(job, restarts):
    nodes = job.graph.nodes
    shares = zip(nodes, load_shares(job.problem, job.seed, nodes, nodes), strict=True)
    return [ProblemPreparation(job, n, share, restarts.get(n, NO_RESTART)) for n, share in shares]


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


class Checkpoint(NamedTuple):
    ledger: bytes
    arrays: dict
    round: int
    token: int
    script: object


class Machine:
    """A driver of the peer's actions, like the daemon's."""

    def __init__(self, preparation, noise, restarts):
        self.preparation, self.noise, self.restarts = preparation, noise, restarts
        self.job, self.node = preparation.job, preparation.node
        self.disk = None
        self.model = None  # as it was last written
        self.gone = False  # has exited for good
        self.last_round = math.inf  # of its own loop, which may end before the job does
        self.paused_at = math.inf
        self.boot()

    def boot(self):
        ledger = msgspec.msgpack.decode(self.disk.ledger, type=Ledger) if self.disk else None
        self.peer = Peer(self.job, self.node, ledger, restarts=self.restarts)
        self.agent = None
        self.ends = {}
        self.writing = None
        self.saving_for = None
        self.silent_for = Counter()

    @property
    def begun(self):
        return self.agent is not None

    def compute(self):
        """Goes on to the end of the next action that takes time."""
        while self.perform(action := self.peer.next_action()):
            if isinstance(action, Summarize | Begin | Step | Compute | Apply):
                return

    def perform(self, action):
        """Returns whether it is done."""
        peer, result = self.peer, None
        match action:
            case Wait() if not action.is_over():
                return False
            case Summarize(agreed):
                result = summarize(self.preparation, tuple(agreed))
            case Measure():
                result = stages.encode(TIMING)
            case Merge(stage, summaries):
                result = merge(stage, tuple(summaries))
            case Begin(agreed):
                self.begin(agreed)
                result = self.agent.learner
            case Idle():
                if peer.round >= self.paused_at:
                    return False
                result = not peer.is_at_end and self.has_another_step()
            case Step(round, preview, source):
                if preview:
                    self.agent.learner.preview(preview)
                self.agent.learner.take_step(round, source or self.gradient)
            case Compute(round, first_sent):
                result = self.agent.learner.propose(round, self.gradient, first_sent)
            case Apply(round, messages, sent):
                self.agent.learner.absorb(round, messages, sent)
            case Export(model):
                self.model = model.tobytes()
            case MaySave(needed=True):
                self.start_checkpoint()
            case Save() if not self.save(action):
                return False
            case Finish():
                # A real node's last frames are lost too, if it has no stream to send them on.
                self.gone = not self.unsent()
                return False
        peer.done(action, result)
        return True

    def begin(self, agreed):
        self.agent = self.preparation.conclude(agreed)
        saved = self.disk.arrays if self.disk else {}
        self.agent.learner.steps.make_room(list(saved))
        for name, array in saved.items():
            self.arrays()[name][:] = array

    def arrays(self):
        return self.agent.learner.arrays()

    def script_state(self):
        return None

    def has_another_step(self):
        return self.peer.round < self.last_round

    def save(self, action):
        if self.writing:
            return False
        enough = math.inf if action.unless_saved is None else action.unless_saved
        if self.saving_for is action or self.peer.saved_round >= enough:
            return True
        self.start_checkpoint()
        self.saving_for = action
        return False

    def gradient(self, x):
        gradient = self.agent.gradient(self.peer.steps, x)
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
            arrays = {name: a.copy() for name, a in self.arrays().items()}
            ledger, token = self.peer.snapshot()
            encoded, script = msgspec.msgpack.encode(ledger), self.script_state()
            self.writing = Checkpoint(encoded, arrays, ledger.round, token, script)

    def turn_disk(self):
        """A checkpoint first lands, and only later is known to have."""
        if self.writing and self.disk is not self.writing:
            self.disk = self.writing
        elif self.writing:
            self.peer.mark_saved(self.writing.round, self.writing.token)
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
        except (StaleNeighbor, Refusal) as error:
            if isinstance(error, Refusal) and not self.peer.is_in_rounds:
                raise  # a real node would exit
            assert end.other.closed, "only a hello that was long on its way can be out of date"
            return self.hang_up(end)
        if (old := self.ends.get(end.neighbor, end)) is not end:
            old.closed = True
        self.ends[end.neighbor], end.established = end, True
        return None


class World:
    _prepared = ()

    def __init__(self, job, seed, repeatable=True, restarts=None):
        self.job = job
        self.random = random.Random(seed)
        self.faults = Counter()
        noise = None if repeatable else np.random.default_rng(seed)
        self.machines = self.make_machines(noise, restarts or {})
        self.ends = []

    def make_machines(self, noise, restarts):
        if restarts or not World._prepared or World._prepared[0].job is not self.job:
            World._prepared = prepare(self.job, restarts)
        return {
            each.node: Machine(each, noise, restarts.get(each.node, NO_RESTART).number)
            for each in World._prepared
        }

    def run(self, faults):
        """Until every node has exited, with its last round on its disk."""
        rate = self.random.choice([0.005, 0.02, 0.1])
        for _ in range(20_000):
            if all(machine.gone for machine in self.machines.values()):
                for node, machine in self.machines.items():
                    on_disk = machine.disk and machine.disk.round
                    assert on_disk == machine.peer.round, f"{node} exited with work unsaved"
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
        self.time_out()

    def time_out(self):
        for node, machine in self.machines.items():
            if machine.gone:
                for end in list(machine.ends.values()):
                    machine.hang_up(end)
                continue
            for name in self.job.graph.neighbors[node]:
                heard = name in machine.ends and machine.ends[name].established
                machine.silent_for[name] = 0 if heard else machine.silent_for[name] + 1
                if machine.silent_for[name] > TIMEOUT:
                    self.give_up(machine, name)

    def give_up(self, machine, neighbor):
        """Here the timeout is longer than any fault, so it ends only the wait for one that left."""
        if self.machines[neighbor].gone:
            goes_on = machine.peer.give_up_on(neighbor, "timeout")
            assert goes_on, f"{neighbor} exited while {machine.node} needed it"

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
            saved = machine.disk.round if machine.disk else 0
            self.faults["crash in set-up"] += not machine.begun
            self.faults["crash in a checkpoint"] += machine.writing is not None
            self.faults["crash at the end"] += machine.peer.round >= self.job.rounds - 1
            self.faults["stale checkpoint"] += saved < machine.peer.round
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
