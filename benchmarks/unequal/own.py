"""cednode at own pace: the real peers in virtual time, with what `attach` does around a step."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from cednode.graph import undirected
from cednode.job.document import parse_document
from cednode.job.job import read_file
from cednode.lab.fleet import Fleet
from cednode.methods.attached.moves import Move
from cednode.methods.attached.pieces import Piece
from cednode.peer.plans.choice import OptimizerKind
from cednode.peer.plans.timing import Timing
from cednode.peer.plans.unevenness import Unevenness, sketch
from cednode.peer.set_up.assembly import agree
from cednode.peer.set_up.attached import AttachedPreparation, Layout
from cednode.peer.set_up.preparation import NO_RESTART
from unequal.fleet import LINKS, NAMES, NAP, SLEEPER, STEP, STEPS, Site, rate_share


def train(task, setting, seconds, seed):
    """Returns the scores of the final model, and the seconds until all nodes have it."""
    job = _job(setting, seconds)
    scripts = [
        _Script(Site(task, node, setting, seed), setting, job, node, seconds) for node in NAMES
    ]
    timings = {script.preparation: script.time_steps() for script in scripts}
    agreed = agree(job, list(timings), lambda preparation, _: timings[preparation])
    fleet, timed = Fleet(job, agreed), job.timed_steps * max(STEPS.values())
    for script in scripts:
        script.join(fleet, agreed)
    for nap in np.arange(NAP, seconds + 20 * NAP, 2 * NAP):
        fleet.at(nap, lambda: SLEEPER in fleet.sites and fleet.sleep(SLEEPER, NAP))
    fleet.run()
    ended = max(site.ended_at for site in fleet.ended.values())
    return *scripts[0].site.judge(fleet.ended["n0"].model), float(timed + ended)


def _job(setting, seconds):
    keys = {"topology": {"graph": "ring", "nodes": len(NAMES)}, "pace": "own", "duration": seconds}
    text = json.dumps(keys | {"method": {"gain": setting["gain"], "whiten": setting["gain"] > 1}})
    job = read_file(parse_document(text, Path("job.yaml"))).attached()
    hosts = {node: replace(host, delay=STEPS[node]) for node, host in job.topology.hosts.items()}
    links = {undirected(*edge): link for edge, link in LINKS.items()}
    return replace(job, topology=replace(job.topology, hosts=hosts, links=links))


class _Script:
    def __init__(self, site, setting, job, node, seconds):
        self.site, self._seconds, self._is_sgd = site, seconds, setting.get("sgd")
        kind = OptimizerKind(not self._is_sgd, not self._is_sgd, self._is_sgd)
        layout = Layout(site.weights.size, 0, site.shapes, kind)
        self.preparation = AttachedPreparation(job, node, site.weights.copy(), layout, NO_RESTART)
        self._pieces = [Piece(where, site.weights[where]) for where in site.slices]
        self._highest = 0.0

    def time_steps(self):
        site, lengths = self.site, np.zeros((2, len(self._pieces)))
        sketches = []
        for step in range(self.preparation.job.timed_steps):
            site.find_gradient()
            sketches.append(sum(sketch(site.gradient[at], n) for n, at in enumerate(site.slices)))
            before, share = site.weights.copy(), rate_share(step * STEP, self._seconds)
            site.step(share)
            for row, vector in enumerate(
                (site.gradient, (site.weights - before) / share / site.peak)
            ):
                lengths[row] += [np.linalg.norm(vector[where]) for where in site.slices]
        self.preparation.tracker.follow(self._pieces)
        scales = () if self._is_sgd else tuple((lengths[0] / lengths[1]).tolist())
        return Timing(scales=scales, unevenness=Unevenness.of(sketches))

    def join(self, fleet, agreed):
        self._node = node = self.preparation.conclude(agreed)
        site = fleet.start(node.node, node.learner, lambda batch: self._step)
        self._peer = site.peer

    def _step(self, point):
        site, node = self.site, self._node
        share = rate_share(self._peer.steps * STEP, self._seconds)
        self._highest = max(self._highest, share)
        site.find_gradient()
        if not self._is_sgd:
            gradients = [Piece(where, site.gradient[where]) for where in site.slices]
            scales = [scale / self._highest / site.peak for scale in node.plan.scales]
            node.moves.correct_gradients(gradients, scales, site.gradient)
        site.step(share)
        shares = [share / self._highest * bool(self._is_sgd)] * len(self._pieces)
        return Move(self._pieces, shares, share * site.peak)
