"""Nodes that set-up does not wait for, and nodes that the run does not know."""

import json

import numpy as np
import pytest

from cednode.daemon.storage.checkpoint import read_header
from cednode.errors import BadInput
from cednode.job import load_job
from cednode.peer.in_rounds import exchange
from cednode.results.summary import Overview
from tests.churn import ChurningWorld, assert_balanced
from tests.cluster import wait_for
from tests.support import SMALL_JOB, cednode, make_job, models, summary, with_late, write_job

EXACT = {"problem": SMALL_JOB["problem"] | {"batch": "full"}, "on_peer_loss": "evict"}
LATE_SHAPES = [("line", 2, [0]), ("ring", 3, [0]), ("ring", 4, [3]), ("line", 4, [2, 3])]


def assert_late_churn_ends_in_balance(shape, seeds, **keys):
    job = make_job(topology=with_late(*shape), on_peer_loss="evict", rounds=10**6, **keys)
    joined = 0
    for seed in seeds:
        print("seed", seed, end="\r")
        (world := ChurningWorld(job, seed)).run(faults=7)
        for part in list(world.parts()):
            assert_balanced(world, part)
            joined += len(part) > 1 and bool(job.graph.late & set(part))
    assert joined > len(seeds) / 5


@pytest.mark.parametrize("method", [{}, {"lag": 1, "local_steps": "auto"}], ids=["plain", "auto"])
@pytest.mark.parametrize("shape", LATE_SHAPES, ids=str)
def test_churn_with_late_nodes_ends_with_every_part_in_balance(monkeypatch, shape, method):
    monkeypatch.setattr(exchange, "MAX_WINDOW", 10)
    assert_late_churn_ends_in_balance(shape, range(8 if method else 30), method=method)


def test_a_node_joins_after_1000_rounds_over_tls_and_all_reach_the_full_optimum(cluster):
    topology = with_late("ring", 4, [0], cluster.ports[0])
    topology["links"] = {"latency": "1ms"}
    keys = {"rounds": 10**6, "tls": "certs", "checkpoint_every": "200ms", "peer_timeout": "30s"}
    cednode("certs", job := cluster.job(topology=topology, **EXACT | keys))
    nodes = [cluster.run(f"n{rank}") for rank in (1, 2, 3)]

    def saved():
        path = cluster.out / "n1/checkpoint"
        return read_header(path).ledger.round if path.exists() else 0

    def exported(node):
        cednode(
            "export", job, "--node", node, "--out", cluster.out, "--to", cluster.folder / "x.npz"
        )
        return dict(np.load(cluster.folder / "x.npz"))

    wait_for(lambda: saved() > 1000)
    assert exported("n1")["covers"].tolist() == ["n1", "n2", "n3"]
    nodes.append(cluster.run("n0"))
    wait_for(lambda: "joined n1" in nodes[-1].output and "joined n3" in nodes[-1].output)
    joined = saved()
    wait_for(lambda: saved() > joined + 1500)
    optimum = Overview(load_job(job)).optimum()
    for rank in range(4):
        assert len((model := exported(f"n{rank}"))["covers"]) == 4
        assert np.linalg.norm(model["x"] - optimum) < 1e-8 * np.linalg.norm(optimum)
    assert all("with TLS" in node.output for node in nodes)


def test_the_others_finish_without_it_and_it_then_says_why_it_cannot(cluster):
    cluster.job(topology=with_late("line", 3, [2], cluster.ports[0]), peer_timeout="4s", **EXACT)
    for node in cluster.run_all(2):
        node.ends_with(0)
    assert np.load(cluster.out / "n0/model.npz")["covers"].tolist() == ["n0", "n1"]
    assert "a late node gets its plan from a neighbor" in cluster.run("n2").ends_with(4)


def test_a_late_node_with_unfit_data_stops_nobody_else(cluster):
    for node, unit in (("n0", "°C"), ("n1", "°F")):
        (cluster.folder / f"{node}.csv").write_text(f"t,y\n1.5{unit},0\n2.5{unit},1\n")
    problem = {"kind": "logistic", "data": "{node}.csv"}
    topology = with_late("line", 2, [1], cluster.ports[0])
    cluster.job(topology=topology, problem=problem, on_peer_loss="evict", rounds=10**9)
    first = cluster.run("n0")
    wait_for((cluster.out / "n0/history.jsonl").exists)
    assert "in °C at one node and in °F at another" in cluster.run("n1").ends_with(2)
    assert (
        json.loads(cednode("status", cluster.job_file, "--json").stdout)["n0"]["phase"]
        == "training"
    )
    assert first.poll() is None


@pytest.mark.parametrize("name", ["a", "z"], ids=["it calls", "it waits for a call"])
def test_a_node_that_the_run_does_not_know_is_told_how_to_proceed(cluster, name):
    topology = with_late("line", 2, [], cluster.ports[0])
    cluster.job(topology=topology, rounds=10**9, on_peer_loss="evict")
    running = cluster.run_all(2)
    wait_for((cluster.out / "n1/history.jsonl").exists)
    topology["nodes"][name] = {"address": f"127.0.0.1:{cluster.ports[2]}", "late": True}
    topology["edges"].append([name, "n1"])
    larger = cluster.job(topology=topology, name="larger.yaml", rounds=10**9, on_peer_loss="evict")
    output = cluster.run(name, larger).ends_with(2)
    assert "with `late: true`" in output
    assert "same command again" not in output
    assert [node.poll() for node in running] == [None, None]


def test_in_the_simulator_it_is_absent_until_it_returns(tmp_path):
    job = write_job(tmp_path, topology=with_late("ring", 4, [3]), rounds=1500, **EXACT)
    (events := tmp_path / "events.yaml").write_text("events: [{round: 100, return: n3}]")
    cednode("simulate", job, "--out", out := tmp_path / "out", "--events", events)
    history = (out / "n3/history.jsonl").read_text().splitlines()
    assert [json.loads(line)["round"] for line in history[:2]] == [0, 101]
    assert summary(out)["optimum_distance"] < 1e-8
    assert len(models(out)) == 4


@pytest.mark.parametrize(
    ("late", "policy", "words"),
    [
        ([2], "stop", "node n2 is late, which needs `on_peer_loss: evict`"),
        ([1], "evict", "set-up cannot reach n2 without a late node"),
        ([0, 1, 2], "evict", "every node is late"),
    ],
)
def test_a_topology_that_cannot_work_is_refused(late, policy, words):
    with pytest.raises(BadInput, match=words):
        make_job(topology=with_late("line", 3, late), on_peer_loss=policy)
