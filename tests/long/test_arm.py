"""ARM nodes beside x86 ones."""

import os
import shutil

import numpy as np
import pytest

from cednode.job import load_job
from cednode.results.summary import Overview
from tests.long import arm
from tests.support import cednode, models


@pytest.fixture(scope="module", autouse=True)
def emulator():
    if os.geteuid() or not all(map(shutil.which, arm.PROGRAMS)):
        pytest.skip(f"needs root, and {', '.join(arm.PROGRAMS)}")
    arm.prepare()


@pytest.mark.parametrize(
    ("first", "values", "method"), [(0, "fp16", {}), (1, "2bit", {"local_steps": 2, "lag": 1})]
)
def test_a_mixed_ring_reaches_the_optimum_through_a_kill(cluster, first, values, method):
    def start(rank):
        if rank % 2 != first:
            return cluster.run(f"n{rank}")
        options = job, "--node", f"n{rank}", "--out", cluster.out
        return cluster.spawn(arm.PYTHON, "-m", "cednode", "run", *options, cwd=arm.COPY)

    job = cluster.job(
        "ring",
        4,
        problem={"kind": "least-squares", "synthetic": {"rows": 30, "features": 12}},
        method=method,
        compression={"keep": 4, "values": values},
        rounds=2000,
        checkpoint_every="200ms",
        peer_timeout="5m",
        tls="certs",
    )
    cednode("certs", job)
    nodes = list(map(start, range(4)))
    cluster.reach(100, rank=first)
    nodes[first].kill()
    nodes[first].wait()
    nodes[first] = cluster.run(f"n{first}")  # its checkpoint moves to an x86 machine
    assert all("with TLS" in node.ends_with(0, timeout=600) for node in nodes)
    optimum = Overview(load_job(job)).optimum()
    errors = [np.linalg.norm(x - optimum) for x in models(cluster.out).values()]
    assert len(errors) == 4
    assert max(errors) < 1e-8 * np.linalg.norm(optimum)
