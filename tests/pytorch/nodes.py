"""Runs a function as each node of a job, in threads, or a script as each in processes."""

import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from cednode.torch import attach

WHOLE = {
    "method": {"local_steps": 1, "lag": 0, "gain": 1},
    "compression": {"keep": "100%", "values": "fp64"},
}
HIDING = {"method": {"local_steps": 3, "lag": 2}, "compression": {"keep": "40%", "values": "4bit"}}
OUTER = HIDING | {"method": {"local_steps": 2, "lag": 1, "gain": 2, "momentum": 0.5}}
OVERLAP = HIDING | {"method": {"local_steps": 3, "lag": 1, "overlap": 2}}
WHITE = OVERLAP | {"method": OVERLAP["method"] | {"whiten": True}}
MEAN = HIDING | {
    "graph": "complete",
    "method": {"local_steps": 2, "lag": 0, "mean_gain": 4, "momentum": 0.6},
}
ONE_STEP_OVER = OUTER | {"method": OUTER["method"] | {"overlap": 1}}


def in_threads(cluster, train, nodes=2, out=None, **keys):
    """`train` takes its rank and the keywords of `attach`. The threads share all generators."""
    job = cluster.job(nodes=nodes, **{"problem": None, "rounds": None, "compression": None} | keys)
    place = {"job": job, "out": out or cluster.out}
    with ThreadPoolExecutor(nodes) as pool:
        return list(pool.map(lambda rank: train(rank, **place, node=f"n{rank}"), range(nodes)))


class Crash(Exception):
    pass


def through_a_crash(cluster, make, body, nodes=2, steps=40, crashes=(20,), **keys):
    """Returns each node's `state_dict`, which crashes at the start of those steps must not change.

    `make` takes a rank. `body` takes what it returns, the rank and the step, and may return a new
    optimizer.
    """

    def run(crash, out):
        def train(rank, **place):
            model, optimizer = make(rank)
            with attach(model, optimizer, **place) as peer:
                for step in peer.steps(steps):
                    if step == crash:
                        raise Crash
                    optimizer = body(model, optimizer, rank, step) or optimizer
            return model.state_dict()

        return in_threads(cluster, train, nodes, out, **keys or WHOLE)

    calm = run(None, cluster.out.with_name(cluster.out.name + "-calm"))
    for crash in crashes:
        with pytest.raises(Crash):
            run(crash, cluster.out)
    assert_same_bits(run(None, cluster.out), calm)
    return calm


def pull(parameter, target, strength=1):
    """The gradient of a parabola."""
    parameter.grad = strength * (parameter.detach() - target)


def launch(cluster, script, *arguments, out="out", code=0, **keys):
    """Returns what `launch` printed, and each node's log."""
    plain = {"nodes": 2, "problem": None, "rounds": None, "compression": None}
    cluster.job(**plain | {"checkpoint_every": "50ms"} | keys)
    cluster.out = cluster.folder / out
    (path := cluster.folder / "train.py").write_text(textwrap.dedent(script))
    output = cluster.launch("--", sys.executable, path, *arguments).ends_with(code, timeout=300)
    return output, [log.read_text() for log in sorted(cluster.out.glob("*/node.log"))]


def seeded(make, seed=0):
    """A module whose weights do not depend on what other threads draw."""
    module, generator = make(), torch.Generator().manual_seed(seed)
    for p in module.parameters():
        p.data.copy_(torch.randn(p.shape, generator=generator) / 2)
    return module


def assert_same_bits(one, other):
    torch.testing.assert_close(one, other, rtol=0, atol=0)
