"""Nodes leave and come back, and the result stays exact."""

import os
import shutil
import signal
from collections import Counter

import numpy as np
import pytest
import yaml

from cednode.job import load_job
from cednode.peer.in_rounds import exchange
from cednode.peer.streams.frames import Offer
from cednode.results.summary import Overview
from tests.churn import ChurningWorld, assert_balanced
from tests.cluster import children_of, wait_for
from tests.faults import World
from tests.support import cednode, make_job, models, refusal, run_in_memory, summary, write_job

FULL = {"kind": "least-squares", "synthetic": {"rows": 40, "features": 4}, "batch": "full"}
EVICT = {"problem": FULL, "on_peer_loss": "evict"}


@pytest.mark.parametrize(
    ("graph", "nodes"), [("line", 2), ("line", 3), ("ring", 3), ("ring", 4), ("star", 4)]
)
def test_100_schedules_of_churn_end_with_every_part_in_balance(monkeypatch, graph, nodes):
    monkeypatch.setattr(exchange, "MAX_WINDOW", 10)
    job = make_job(topology={"graph": graph, "nodes": nodes}, on_peer_loss="evict", rounds=10**6)
    faults = Counter()
    for seed in range(100):
        world = ChurningWorld(job, seed)
        try:
            world.run(faults=7)
            for part in list(world.parts()):
                assert_balanced(world, part)
        except AssertionError as error:
            raise AssertionError(f"seed {seed}") from error
        faults += world.faults
    kinds = [
        "departure",
        "return",
        "return with an empty disk",
        "one-sided cut",
        "split",
        "crash in a join",
    ]
    assert min(faults[kind] for kind in kinds) >= 5, faults


@pytest.mark.parametrize(
    ("nodes", "seed"),
    [(3, 1464), (4, 1455)],
    ids=["a replay stays within a blank node's window", "a blank node passes set-up on"],
)
def test_rare_schedules_of_churn(monkeypatch, nodes, seed):
    monkeypatch.setattr(exchange, "MAX_WINDOW", 10)
    job = make_job(topology={"graph": "ring", "nodes": nodes}, on_peer_loss="evict", rounds=10**6)
    (world := ChurningWorld(job, seed)).run(faults=7)
    for part in list(world.parts()):
        assert_balanced(world, part)


def test_short_faults_cost_no_edge_and_no_bit():
    job = make_job(on_peer_loss="evict", rounds=12)
    expected = [agent.x.tobytes() for agent in run_in_memory(make_job(rounds=12)).agents]
    assert [agent.x.tobytes() for agent in run_in_memory(job).agents] == expected
    faults = Counter()
    for seed in range(100):
        world = World(job, seed)
        world.run(faults=6)
        machines = world.machines.values()
        assert [len(machine.peer.ledger.accounts) for machine in machines] == [1, 2, 1], seed
        assert [machine.agent.x.tobytes() for machine in machines] == expected, seed
        faults += world.faults
    assert min(faults["cut"], faults["stale checkpoint"]) >= 20, faults


@pytest.mark.parametrize("round", [0, 3])
def test_an_offer_after_the_last_round_is_declined_and_not_malformed(round):
    job = make_job(topology={"graph": "line", "nodes": 2}, on_peer_loss="evict", rounds=5)
    world = World(job, seed=0)
    world.run(faults=0)
    one, other = (machine.peer for machine in world.machines.values())
    one.membership.drop("n1", "a test")
    hellos = one.hello("n1"), other.hello("n0")
    one.connect(*hellos)
    other.connect(*reversed(hellos))
    one.next_frame("n1")
    one.receive("n1", other.next_frame("n0"))
    one.receive("n1", Offer(round, bonded=False, live=False))
    assert one.next_frame("n1").round == 0
    assert not one.awaited()


def test_the_default_policy_keeps_nothing_by_edge():
    assert list(Overview(make_job()).agents[1].learner.arrays()) == ["x", "e", "u", "y"]


def test_other_methods_refuse(tmp_path):
    job = write_job(tmp_path, method="choco", on_peer_loss="evict")
    assert "only ced-ef can drop a neighbor; choco needs `stop`" in refusal("check", job)


def play(tmp_path, *events, expect=0, **changes):
    job = write_job(
        tmp_path, **EVICT | {"topology": {"graph": "line", "nodes": 4}, "rounds": 1800} | changes
    )
    (tmp_path / "events.yaml").write_text(yaml.safe_dump({"events": events}))
    shutil.rmtree(tmp_path / "out", ignore_errors=True)
    result = cednode(
        "simulate",
        job,
        "--out",
        tmp_path / "out",
        "--events",
        tmp_path / "events.yaml",
        expect=expect,
    )
    return Overview(load_job(job)), result.output


def assert_at_optimum(overview, out, part):
    optimum, found = overview.optimum(part), models(out)
    for node in part:
        assert np.linalg.norm(found[node] - optimum) < 1e-8 * np.linalg.norm(optimum)
        assert np.load(out / node / "model.npz")["covers"].tolist() == list(part)


def test_each_part_of_a_split_finds_its_own_optimum_and_says_so(tmp_path):
    overview, output = play(
        tmp_path, {"round": 50, "cut": ["n1", "n0"]}, {"round": 70, "leave": "n3"}
    )
    assert_at_optimum(overview, tmp_path / "out", ["n0"])
    assert_at_optimum(overview, tmp_path / "out", ["n1", "n2"])
    assert "only 2 of 4 nodes: n1, n2; not n0, n3" in output
    assert summary(tmp_path / "out")["optimum_distance"] < 1e-8
    cednode("report", tmp_path / "out")
    assert "dropped the edge to n3" in (tmp_path / "out/report.html").read_text()


@pytest.mark.parametrize("back", ["return", "replace"])
def test_parts_merge_and_stop_together_at_a_tolerance(tmp_path, back):
    events = [{"round": 30, "leave": "n1"}, {"round": 35, "cut": ["n2", "n3"]}]
    events += [{"round": 61, back: "n1"}, {"round": 80, "mend": ["n2", "n3"]}]
    overview, _ = play(tmp_path, *events, tolerance=1e-11, rounds=10**5)
    assert_at_optimum(overview, tmp_path / "out", ["n0", "n1", "n2", "n3"])
    assert summary(tmp_path / "out")["rounds"] < 3000


def test_under_the_brisk_rule_the_nodes_that_are_left_reach_their_optimum(tmp_path):
    events = [{"round": 30, "leave": "n1"}, {"round": 90, "replace": "n1"}]
    events += [{"round": 150, "leave": "n3"}]
    overview, _ = play(tmp_path, *events, method={"rule": "brisk"}, compression={"keep": 1})
    assert overview.agents[0].learner.method.parameters["eta"] == 0.4
    assert_at_optimum(overview, tmp_path / "out", ["n0", "n1", "n2"])


def test_a_replaced_node_starts_from_its_neighbors_model(tmp_path):
    overview, _ = play(
        tmp_path, {"round": 5, "leave": "n3"}, {"round": 400, "replace": "n3"}, rounds=401
    )
    optimum = overview.optimum()
    assert np.linalg.norm(models(tmp_path / "out")["n3"] - optimum) < 0.05 * np.linalg.norm(optimum)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"round": 5, "return": "n1"}, "n1 is not out in round 5"),
        ({"round": 5, "cut": ["n0", "n2"]}, "no edge n0-n2"),
        ({"round": 5, "leave": "n9"}, "unknown node 'n9'"),
        ({"round": 5}, "an event has a round and one of"),
    ],
)
def test_a_bad_script(tmp_path, event, message):
    assert message in play(tmp_path, event, expect=2)[1]


def covered(cluster, rank):
    return cluster.metrics(rank).get("cednode_covered_nodes")


def test_survivors_of_a_node_killed_for_good_reach_their_own_optimum(cluster):
    job = cluster.job("ring", 3, **EVICT, rounds=800, peer_timeout="4s")
    launch = cluster.launch("--restarts", 0)
    cluster.reach(30)
    os.kill(max(children_of(launch.pid)), signal.SIGKILL)
    assert "only 2 of 3 nodes" in launch.ends_with(0)
    assert_at_optimum(Overview(load_job(job)), cluster.out, summary(cluster.out)["covers"])


@pytest.mark.parametrize("keeps_disk", [True, False])
def test_a_node_leaves_at_once_and_returns_over_tls(cluster, keeps_disk):
    # So long a timeout would fail the test: only the node's own word can drop its edges.
    job = cluster.job(
        "ring", 3, **EVICT, rounds=10**6, peer_timeout="1h", tls="certs", checkpoint_every="50ms"
    )
    cednode("certs", job)
    nodes = cluster.run_all(3)
    cluster.reach(60)
    nodes[1].terminate()
    assert "left the run" in nodes[1].ends_with(143)
    wait_for(lambda: covered(cluster, 0) == 2)
    assert "the model at n0, n2 covers only 2 of 3 nodes" in cednode("status", job).stdout
    if not keeps_disk:
        shutil.rmtree(cluster.out / "n1")
    nodes[1] = cluster.run("n1")
    wait_for(
        lambda: (
            [covered(cluster, rank) for rank in range(3)] == [3, 3, 3]
            and "joined" in nodes[1].output
        )
    )

    for node in nodes:
        node.send_signal(signal.SIGHUP)
    rounds = [
        int(node.ends_with(129).split("saved round ")[1].split()[0].replace(",", ""))
        for node in nodes
    ]
    assert "the model now covers only 2 of 3 nodes: n0, n2; not n1" in nodes[0].output
    job.write_text(job.read_text().replace("rounds: 1000000", f"rounds: {max(rounds) + 650}"))
    cluster.launch().ends_with(0)
    assert_at_optimum(Overview(load_job(job)), cluster.out, ["n0", "n1", "n2"])
