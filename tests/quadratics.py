"""Learners on random least squares, driven without a job."""

import numpy as np

from cednode.compress import make_compressor
from cednode.methods import METHODS, Conditions, Curvature
from cednode.peer.learning.learner import Learner
from cednode.rngs import Rngs


class Quadratics:
    def __init__(self, graph, compression, size=6, given=(), seed=0, dtype=np.float64):
        rng = np.random.default_rng(seed)
        count = len(graph.nodes)
        a = rng.standard_normal((count, 4 * size, size))
        self.hessians = a.transpose(0, 2, 1) @ a / (4 * size)
        self.shifts = rng.standard_normal((count, size))
        self.optimum = np.linalg.solve(self.hessians.sum(axis=0), self.shifts.sum(axis=0))
        self.graph = graph
        self.round = 0

        compressor = make_compressor(compression, size)
        eigenvalues = np.linalg.eigvalsh(self.hessians)
        curvature = Curvature(float(eigenvalues.max()), float(eigenvalues.mean(axis=1).max()))
        conditions = Conditions(
            compressor.delta, graph.spectral_gap, graph.spectral_width, curvature, compressor.blind
        )
        self.parameters = METHODS["ced-ef"].choose(dict(given), conditions)
        self.learners = [
            Learner(
                METHODS["ced-ef"](np.zeros(size, dtype), self.parameters),
                compressor,
                list(graph.neighbors[node].values()),
                Rngs(seed, node),
            )
            for node in graph.nodes
        ]

    def stacked(self, name):
        return np.array([getattr(learner.method, name) for learner in self.learners])

    def gradients(self, x):
        return (np.einsum("nij,nj->ni", self.hessians, x) - self.shifts).astype(x.dtype)

    def step(self, gradients=None):
        """Returns the decoded messages."""
        gradients = self.gradients(self.stacked("x")) if gradients is None else gradients
        messages = {
            node: learner.decode(learner.propose(self.round, lambda _, g=g: g))
            for node, learner, g in zip(self.graph.nodes, self.learners, gradients, strict=True)
        }
        for node, learner in zip(self.graph.nodes, self.learners, strict=True):
            learner.absorb(
                self.round, [messages[name] for name in (node, *self.graph.neighbors[node])]
            )
        self.round += 1
        return np.array(
            [message.updates[0].dense(gradients.shape[1]) for message in messages.values()]
        )

    def error(self):
        distances = np.linalg.norm(self.stacked("x") - self.optimum, axis=1)
        return distances.max() / np.linalg.norm(self.optimum)
