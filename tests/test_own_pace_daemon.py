"""`pace: own` with real processes and loops."""

import json
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import cednode
from cednode.daemon.storage.checkpoint import read_checkpoint
from cednode.job import load_job
from cednode.results.summary import Overview
from tests.cluster import wait_for
from tests.fleets import UNEVEN
from tests.support import cednode as command
from tests.support import models, summary

OWN = {"pace": "own", "compression": None, "rounds": None}
GOALS = np.array([[1.0, -2.0, 0.0], [3.0, 2.0, 9.0], [8.0, 3.0, 0.0]])


def with_delays(cluster, **delays):
    ports = {"port": cluster.ports[0], "metrics_port": cluster.ports[50]}
    return {"graph": "line", "nodes": 3, "delay": delays, **ports}


def test_nodes_reach_a_tolerance_through_a_kill_and_a_sleep_and_show_their_pace(cluster):
    topology = with_delays(cluster, n0="10ms", n1="2ms", n2="2ms")
    keys = {"tolerance": 1e-9, "duration": "forever", "checkpoint_every": "100ms"}
    job = cluster.job(**OWN | keys, topology=topology, problem=UNEVEN)
    nodes = cluster.run_all(3)
    cluster.reach(20, rank=1)
    nodes[0].send_signal(signal.SIGSTOP)  # until the others have been looked at, it cannot vote
    nodes[2].kill()
    nodes[2] = cluster.run("n2")
    wait_for(lambda: cluster.metrics(2).get(("cednode_message_bytes", "n1")))
    status = json.loads(command("status", job, "--json", "--node", "n1").stdout)["n1"]
    assert status["steps_per_second"] > 0 < status["own_steps"]
    assert status["neighbors"][1]["sent_bytes_per_second"] > 0
    assert "disagreement" in command("status", job, "--node", "n1").stdout
    assert cluster.metrics(1)["cednode_own_steps_total"] > status["own_steps"]
    nodes[0].send_signal(signal.SIGCONT)
    assert all("within the tolerance" in node.ends_with(0) for node in nodes)
    optimum = Overview(load_job(job)).optimum()
    for x in models(cluster.out).values():
        assert np.linalg.norm(x - optimum) < 1e-8 * np.linalg.norm(optimum)


def test_a_longer_duration_goes_on_and_the_same_changes_nothing(cluster):
    def launch(duration):
        cluster.job(**OWN, nodes=2, duration=duration, finish="average")
        cluster.launch().ends_with(0)
        (model,) = {x.tobytes() for x in models(cluster.out).values()}
        return summary(cluster.out)["nodes"]["n0"]["steps"], model

    first = launch("300ms")
    assert launch("300ms") == first
    assert launch("1s")[0] > first[0]
    command(
        "export",
        cluster.job_file,
        "--node",
        "n0",
        "--out",
        cluster.out,
        "--to",
        cluster.folder / "x.npz",
    )
    assert np.load(cluster.folder / "x.npz")["x"].tobytes() == models(cluster.out)["n0"].tobytes()
    assert read_checkpoint(cluster.out / "n0/checkpoint").header.model == ["mean"]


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
