"""Fleets at own pace in virtual time, where a seed decides all that goes wrong."""

import random
from collections import Counter
from dataclasses import replace
from functools import partial

import msgspec
import numpy as np

from cednode.graph import undirected
from cednode.graph.links import LinkModel
from cednode.lab.fleet import Fleet
from cednode.lab.simulate_own import start
from cednode.peer.in_rounds.ledger import Ledger
from cednode.results.summary import Overview
from tests.support import make_job

STEP = 0.01  # seconds, of the fastest node
UNEVEN = {"kind": "least-squares", "synthetic": {"rows": 30, "features": 6}, "batch": "full"}


def own_job(graph="ring", nodes=4, **keys):
    plain = {"problem": UNEVEN, "compression": None, "rounds": None, "duration": "forever"}
    topology = {"graph": graph, "nodes": nodes, "links": {"latency": "10ms"}}
    return make_job(**{"topology": topology, "pace": "own"} | plain | keys)


def unequal(job, rng, slowest=30, thinnest=100, latest=200):
    """The extremes occur. Speeds and bandwidths are that many times apart; latencies in steps."""

    def spread(count, most):
        shares = [0, 1, *(rng.random() for _ in range(count - 2))]
        return [most**share for share in rng.sample(shares, len(shares))]

    graph, hosts = job.graph, job.topology.hosts
    delays = zip(hosts, spread(len(hosts), slowest), strict=True)
    count = max(2, len(graph.edges))
    figures = zip(graph.edges, spread(count, thinnest), spread(count, latest + 1), strict=False)
    topology = replace(
        job.topology,
        hosts={node: replace(hosts[node], delay=STEP * times) for node, times in delays},
        links={
            undirected(*edge): LinkModel((late - 1) * STEP, bandwidth=2e5 / thin)
            for edge, thin, late in figures
        },
    )
    return replace(job, topology=topology)


class Troubled(Fleet):
    disk_losses = 0.15  # of the crashes

    def __init__(self, job, seed=0, overview=None):
        """An `overview` of a job with the same problem and graph spares the set-up."""
        self.overview = overview or Overview(job)
        super().__init__(job, self.overview.agreed)
        self.random, self.faults, self.disks, self.agents = random.Random(seed), Counter(), {}, {}
        self.on_save = lambda site: self.save(site.peer.node)
        for node in job.graph.nodes:
            self.boot(node)

    def boot(self, node):
        if node in self.sites:
            return
        agent = self.overview.agents[self.job.graph.rank[node]].afresh(self.overview.start)
        self.agents[node], ledger = agent, None
        if node in self.disks:
            encoded, arrays = self.disks[node]
            ledger = msgspec.msgpack.decode(encoded, type=Ledger)
            for name, array in agent.learner.arrays().items():
                array[:] = arrays[name]
        start(self, agent, ledger)

    def save(self, node):
        if site := self.sites.get(node):
            arrays = {name: array.copy() for name, array in site.learner.arrays().items()}
            self.disks[node] = msgspec.msgpack.encode(site.peer.snapshot()[0]), arrays

    def wait(self, seconds):
        self.at(until := self.now + seconds, lambda: None)
        self.run(until)

    def suffer(self, count, longest):
        """Faults that overlap, and last up to `longest`. Returns once they have ceased."""
        for _ in range(count):
            for node in self.job.graph.nodes:
                self.at(self.now + self.random.uniform(0, longest), partial(self.save, node))
            self.wait(longest * self.random.random() ** 3)
            kind = self.random.choice([self.crash, self.crash_both_ends, self.break_link, self.nap])
            self.faults[kind.__name__] += 1
            kind(longest * self.random.random() ** 2)
        self.wait(longest)

    def crash(self, seconds, node=None):
        if (node := node or self.random.choice(self.job.graph.nodes)) in self.sites:
            self.kill(node)
            if self.random.random() < self.disk_losses:
                self.disks.pop(node, None)
            self.at(self.now + seconds, partial(self.boot, node))

    def crash_both_ends(self, seconds):
        for node in self.random.choice(self.job.graph.edges):
            self.crash(seconds * self.random.random(), node)

    def break_link(self, seconds):
        self.cut(*(edge := self.random.choice(self.job.graph.edges)))
        self.at(self.now + seconds, partial(self.mend, *edge))

    def nap(self, seconds):
        if (node := self.random.choice(self.job.graph.nodes)) in self.sites:
            self.sleep(node, seconds)

    def error(self):
        """Of the worst node, relative to the optimum."""
        optimum = self.overview.optimum()
        worst = max(np.linalg.norm(agent.x - optimum) for agent in self.agents.values())
        return worst / np.linalg.norm(optimum)

    def seconds_to(self, error, most):
        started = self.now
        while self.error() > error:
            assert self.now < started + most, f"the error is still {self.error():.2g}"
            self.wait(most / 200)
        return self.now - started

    def seconds_to_rest(self, most):
        started = self.now
        while not all(site.peer.pace.is_resting for site in self.sites.values()):
            assert self.now < started + most, "some node is still awake"
            self.wait(most / 200)
        return self.now - started

    def drain(self):
        """Lets all that is under way arrive, and nothing else be sent."""
        for site in self.sites.values():
            site.peer.next_due = lambda neighbor: np.inf
            site.peer.next_frame = lambda neighbor: None
        self.wait(max(way.lane.last_arrival for way in self._ways.values()) - self.now)

    def ends_of(self, a, b):
        """Each end's copy of the edge's model, and its share of the dual."""
        for node, other in ((a, b), (b, a)):
            method = self.agents[node].learner.method
            yield method.models[other], method.shares[other]
