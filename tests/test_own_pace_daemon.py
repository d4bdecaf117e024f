"""`pace: own` with real gRPC, in this process."""

import asyncio
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import cednode
from cednode.daemon.storage.checkpoint import read_checkpoint
from cednode.errors import Diverged
from cednode.job import load_job
from cednode.results.history import read_history
from cednode.results.summary import Overview
from tests import stored_runs
from tests.cluster import train_in_this_process
from tests.fleets import UNEVEN
from tests.support import models

OWN = {"pace": "own", "compression": None, "rounds": None}
GOALS = np.array([[1.0, -2.0, 0.0], [3.0, 2.0, 9.0], [8.0, 3.0, 0.0]])


def test_after_a_blow_up_the_corrected_job_goes_on(cluster):
    def train(lr):
        job = cluster.job(
            **OWN, nodes=2, problem=UNEVEN, tolerance=1e-6, duration="30s", method={"lr": lr}
        )
        return asyncio.run(
            train_in_this_process(load_job(job), cluster.out, return_exceptions=True)
        )

    for error in train(50):
        assert isinstance(error, Diverged) and "lower method.lr" in str(error)
    assert train(0.02) == [None, None]
    optimum = Overview(load_job(cluster.job_file)).optimum()
    np.testing.assert_allclose(models(cluster.out)["n0"], optimum, atol=1e-4)


def test_a_stored_run_goes_on_from_its_steps(cluster):
    stored = Path(__file__).parent / "fixtures/checkpoint-8/own"
    shutil.copytree(stored, cluster.folder / "own")
    stored_runs.run("own", cluster.folder, stored_runs.LAST_ROUND, cluster.ports[0])
    for node in stored_runs.NODES:
        before = read_checkpoint(stored / node / "checkpoint").header.ledger.round
        assert read_history(cluster.folder / "own" / node / "history.jsonl")[0].round >= before > 0


def test_loops_in_one_event_loop_make_way_for_their_links(cluster):
    job = cluster.job(**OWN | {"problem": None}, tolerance=1e-5, duration="30s")

    async def train(rank):
        place = {"job": job, "node": f"n{rank}", "out": cluster.out}
        async with cednode.join_async(np.zeros(3), lr=0.05, **place) as member:
            while not member.done:
                time.sleep(0.0005)
                await member.step(member.x - GOALS[rank])
        return member.x

    async def train_all():
        return await asyncio.gather(*map(train, range(3)))

    np.testing.assert_allclose(asyncio.run(train_all()), [GOALS.mean(0)] * 3, atol=1e-3)


def in_loops(cluster, loop, **keys):
    job = cluster.job(**OWN | {"problem": None} | keys)

    def train(rank):
        place = {"job": job, "node": f"n{rank}", "out": cluster.out}
        with cednode.join(np.zeros(3), lr=0.05, **place) as member:
            loop(member)
        return member.x

    with ThreadPoolExecutor(3) as pool:
        return list(pool.map(train, range(3)))


def step(member):
    time.sleep(0.004 if member.rank == 0 else 0.001)
    member.step(member.x - GOALS[member.rank])


def test_loops_that_never_look_at_done_end_at_the_tolerance(cluster):
    def loop(member):
        while True:
            step(member)

    for x in in_loops(cluster, loop, tolerance=1e-5):
        np.testing.assert_allclose(x, GOALS.mean(0), atol=1e-3)


def test_any_loop_may_take_as_many_steps_as_the_job_has_rounds_and_no_more(cluster):
    taken = [0] * 3

    def loop(member):
        while True:
            step(member)
            taken[member.rank] += 1

    with pytest.raises(cednode.BadInput, match="as the job's `rounds` says"):
        in_loops(cluster, loop, rounds=100)
    assert taken == [100] * 3


def test_a_slow_loop_that_outlasts_the_others_does_not_take_the_model(cluster, caplog):
    def loop(member):
        while member.rank and member.round < 600:
            step(member)
        while not member.rank and not member.done:
            step(member)
        for _ in range(300 * (not member.rank)):
            member.step(member.x - GOALS[0])

    first, *others = in_loops(cluster, loop, finish="average")
    assert all(x.tobytes() == first.tobytes() for x in others)
    assert first == pytest.approx(GOALS.mean(0), abs=0.5)
    assert "the run was over before the last 30" in caplog.text


def test_a_loop_without_steps_leaves_the_run_to_the_others(cluster):
    def loop(member):
        while member.rank and not member.done:
            step(member)

    _, *others = in_loops(cluster, loop, tolerance=1e-5)
    np.testing.assert_allclose(others, [GOALS[1:].mean(0)] * 2, atol=1e-3)
