"""Unless a job gives the interval of its checkpoints, that follows their cost."""

import time
from dataclasses import replace

import numpy as np
import pytest

import cednode
from cednode.daemon.storage import saver
from cednode.job import job as job_module
from cednode.job import load_job
from tests.cluster import wait_for


@pytest.mark.parametrize(
    ("given", "after_quick", "after_slow"), [(None, 10, 60), ("10s", 10, 10), ("2m", 120, 120)]
)
def test_the_interval(cluster, given, after_quick, after_slow):
    job = load_job(cluster.job(checkpoint_every=given))
    assert [job.checkpoint_interval(cost) for cost in (0.1, 3)] == [after_quick, after_slow]


def test_one_that_a_program_sets_is_kept_to(cluster):
    job = replace(load_job(cluster.job(checkpoint_every=None)), checkpoint_every=1.0)
    assert job.checkpoint_interval(3) == 1


def test_a_node_puts_off_the_next_one_by_what_the_last_has_taken(cluster, monkeypatch):
    written, write = [], saver.write_checkpoint

    def slowly(*what):
        time.sleep(0.01)
        written.append(write(*what))

    monkeypatch.setattr(saver, "write_checkpoint", slowly)
    monkeypatch.setattr(job_module.Job, "checkpoint_interval", lambda job, cost: 1e6 * cost)
    job = cluster.job(nodes=1, problem=None, rounds=None, checkpoint_every=None)
    with cednode.join(np.zeros(3), job=job, node="n0", out=cluster.out, lr=0.1) as member:
        member.step(np.ones(3))
        wait_for(lambda: written)
        for _ in range(100):
            member.step(np.ones(3))
            time.sleep(0.001)
        assert len(written) == 1
