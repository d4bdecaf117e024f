"""Two methods that are made for unequal fleets, in virtual time. Both send whole models in fp16."""

import heapq
from itertools import count, pairwise

import numpy as np

from cednode.graph.links import Lane
from unequal.fleet import EDGES, LINKS, NAMES, STEPS, Site, awake, rate_share

_SERVER = "n3"  # it is fast, never sleeps, and has no thin edge
_ROUTES = {"n0": ["n0", "n3"], "n1": ["n1", "n2", "n3"], "n2": ["n2", "n3"], "n3": ["n3"]}


class _World:
    """Runs generators, each of which yields the moment at which it goes on."""

    def __init__(self, task, setting, seconds, seed):
        self.sites = {node: Site(task, node, setting, seed) for node in NAMES}
        self.seconds, self.now = seconds, 0.0
        self._lanes = {way: Lane(LINKS[e], str(way)) for e in EDGES for way in (e, e[::-1])}
        self._bytes = 2 * self.sites["n0"].weights.size

    def run(self, processes):
        order = count()
        queue = [(0.0, next(order), process) for process in processes]
        while queue:
            self.now, _, process = heapq.heappop(queue)
            if (moment := next(process, None)) is not None:
                heapq.heappush(queue, (moment, next(order), process))

    def arrival(self, *route):
        """Of a model that is sent now. A node on the way forwards packets, even in its sleep."""
        moment = self.now
        for hop, way in enumerate(pairwise(route)):
            streaming = 8 * self._bytes / self._lanes[way].model.bandwidth * bool(hop)
            moment = self._lanes[way].arrival(moment - streaming, self._bytes)
        return awake(route[-1], moment)

    def step(self, node):
        site = self.sites[node]
        site.find_gradient()
        yield awake(node, self.now + STEPS[node])
        site.step(rate_share(self.now, self.seconds))


def _rounded(vector):
    return vector.astype(np.float16).astype(np.float32)


def fedbuff(task, setting, seconds, seed):
    """Nguyen et al., 2022. The server steps with a buffer of updates, each damped by its age.

    A client goes on with its steps while its update and the new model are under way. An update is
    sent after `period` steps of a fast node, however many the client has taken.
    """
    world = _World(task, setting, seconds, seed)
    model = world.sites[_SERVER].weights.copy()
    buffer, velocity = np.zeros((2, model.size), np.float32)
    versions, buffered, starts = 0, 0, {node: model.copy() for node in NAMES}

    def steps(node):
        while world.now < seconds:
            yield from world.step(node)

    def exchanges(node):
        nonlocal versions, buffered
        weights, start, version, due = world.sites[node].weights, starts[node], 0, 0.0
        while world.now < seconds:
            yield (due := awake(node, max(world.now, due + setting["period"] * STEPS[_SERVER])))
            update, sent = _rounded(weights - start), weights.copy()
            yield world.arrival(*_ROUTES[node])
            buffer[:] += update / (1 + (versions - version) * setting["damping"]) ** 0.5
            if (buffered := buffered + 1) == setting["buffer"]:
                velocity[:] = setting["momentum"] * velocity + buffer / buffered
                model[:] += setting["gain"] * (1 - setting["momentum"]) * velocity
                versions, buffered, buffer[:] = versions + 1, 0, 0
            answer, version = _rounded(model), versions
            yield world.arrival(*_ROUTES[node][::-1])
            weights += answer - sent
            start[:] = answer

    world.run([work(node) for node in NAMES for work in (steps, exchanges)])
    return *world.sites[_SERVER].judge(model), world.now


def adpsgd(task, setting, seconds, seed):
    """Lian et al., 2018. Neighbors average their models pairwise, while both go on stepping.

    Each edge does so as often as it can, but at most once in `period` steps. The run ends with the
    mean of all models, up and down a tree of fast edges.
    """
    world = _World(task, setting, seconds, seed)

    def steps(node):
        while world.now < seconds:
            yield from world.step(node)

    def exchanges(a, b):
        one, other = world.sites[a].weights, world.sites[b].weights
        while (begins := max(awake(a, world.now), awake(b, world.now))) < seconds:
            yield begins
            half = setting["mixing"] * (_rounded(one) - _rounded(other))
            ends = max(world.arrival(a, b), world.arrival(b, a))
            if ends > seconds:
                return
            yield ends
            one -= half
            other += half
            yield max(world.now, begins + setting["period"] * STEPS[_SERVER])

    edges = EDGES if setting["thin"] else EDGES[1:]
    world.run([*map(steps, NAMES), *(exchanges(*edge) for edge in edges)])
    for route in (_ROUTES["n1"], _ROUTES["n1"][::-1]):
        world.now = world.arrival(*route)
    mean = np.mean([site.weights for site in world.sites.values()], axis=0)
    return *world.sites[_SERVER].judge(mean), world.now
