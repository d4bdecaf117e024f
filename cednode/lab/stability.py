"""A test of given parameters that needs no data.

An unstable setting may converge for thousands of rounds before it blows up. Whether it does depends
on the graph, δ and the curvature, and hardly on the data, so a small quadratic can stand in for it.
"""

import math
from dataclasses import replace

import numpy as np

from cednode.compress import COMPRESSORS, make_compressor
from cednode.graph import Graph, generate
from cednode.lab.ensemble import Ensemble
from cednode.lab.stacking import stack
from cednode.methods import Conditions, Curvature, Schedule, parameters_for
from cednode.peer.plans.planner import Measured, conditions
from cednode.peer.plans.survey import Survey
from cednode.peer.set_up import stages
from cednode.results.summary import Overview
from cednode.rngs import Rngs
from cednode.vectors import Vector

_MOST_NODES = 24
_LEAST_DELTA = 0.02  # a smaller δ acts like this one in slow motion
_ROUNDS = 150  # times 1/δ
# Near its optimum, a classifier's loss is this much flatter than its bound.
_FLATTER = 0.3


def looks_unstable(overview: Overview) -> bool:
    job, agent = overview.job, overview.agents[0]
    method, given = job.method, agent.learner.method.parameters
    real = conditions(job, Measured(stages.result(Survey, overview.agreed), agent.x.size))
    known, spec = real.curvature, getattr(agent.objective, "spec", None)
    if known is None or (spec and spec.kind == "mlp"):
        flat = 0.1 / agent.learner.method.base_rate / len(agent.plan.cadence.steps_of(0))
        known = Curvature(flat, flat)  # leaves α unjudged
    elif spec and spec.classifies:
        known = Curvature(_FLATTER * known.largest, _FLATTER * known.mean)
    real = replace(real, curvature=Curvature(known.largest, known.mean))

    size = min(agent.x.size, 100)
    compression = replace(agent.plan.coding.settings, own=job.compression.own)
    if "keep" in COMPRESSORS[compression.kind].options:
        share = max(compression.kept(agent.x.size) / agent.x.size, _LEAST_DELTA)
        compression = replace(compression, keep=math.ceil(share * size - 1e-9))
    compressor = make_compressor(compression, size)
    delta = compressor.usual_delta if real.sign_delta else compressor.delta
    # Each parameter stays the same multiple of its default.
    there, here = (parameters_for(method.name, {}, c) for c in (real, replace(real, delta=delta)))
    parameters = {name: given[name] * (here[name] or 1) / (there[name] or 1) for name in given}

    mixing = _mixing(job.graph, real)
    rng = Rngs(0, "stability").at(0)
    hessians = _hessians(rng, len(mixing), size, known)
    centers = rng.standard_normal((len(mixing), size))

    def gradients(round: int, x: Vector) -> Vector:
        return np.asarray((hessians @ (x - centers)[..., None])[..., 0])

    start = stack(method, np.zeros(size), len(mixing), parameters)
    ensemble = Ensemble(start, Schedule(), compressor, mixing, gradients, [0], agent.plan.cadence)
    for stage in range(1, 11):
        with np.errstate(all="ignore"):
            ensemble.advance(stage * math.ceil(_ROUNDS / max(delta, _LEAST_DELTA) / 10))
        if not np.abs(ensemble.x).max() < 100:
            return True
    return False


def _mixing(graph: Graph, known: Conditions) -> Vector:
    """A large graph is replaced by a ring with the same D, the end of the spectrum that matters."""
    if len(graph.nodes) <= _MOST_NODES:
        return graph.matrix()
    ring, identity = generate("ring", 8), np.eye(8)
    return identity - (identity - ring.matrix()) * (known.spectral_width / ring.spectral_width)


def _hessians(rng: np.random.Generator, nodes: int, size: int, curvature: Curvature) -> Vector:
    """One steep direction at each node, and the others spread from flat to twice the mean."""
    eigenvalues = np.linspace(0.05, 1, size) * min(2 * curvature.mean, curvature.largest)
    eigenvalues[-1] = curvature.largest
    axes = np.linalg.qr(
        rng.standard_normal((size, size)) + rng.standard_normal((nodes, size, size)) / 3
    )[0]
    return np.asarray((axes * eigenvalues) @ axes.transpose(0, 2, 1))
