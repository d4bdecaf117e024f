"""Budgets by the kernel's counts, on a shaped link."""

import time

import numpy as np

import cednode
from tests.cluster import wait_for
from tests.fleets import UNEVEN
from tests.system.metered import Metered, use_of

OWN = {"pace": "own", "compression": None, "rounds": None}


def test_an_edge_and_a_disk_keep_their_budgets_through_a_crash_loop(cluster, hosts):
    fleet = Metered(
        cluster, hosts, "60kB/min", budget={"writes": "600kB/min"}, checkpoint_every="1s"
    )
    carried, started, written = hosts.carried_bytes(0), time.monotonic(), 0
    for rank in (2, 1, 0):
        fleet.start(rank)
    wait_for((cluster.out / "n0/checkpoint").exists)
    for seconds in (15, 3, 3, 3, 3):
        for _ in range(seconds):
            fleet.add_rows(100)
            time.sleep(1)
        written += use_of(fleet.nodes[0]).written
        fleet.start(0)
    wait_for(lambda: "connected to n1" in fleet.nodes[0].output)
    on_link, minutes = hosts.carried_bytes(0) - carried, (time.monotonic() - started) / 60
    assert 0.3 * minutes < on_link / 60e3 < minutes + 0.15
    assert max(written, fleet.uses()[1].written) / 600e3 < minutes + 0.15
    assert fleet.agreement(0) > 0.9


def test_an_idle_node_writes_nothing_hardly_computes_and_still_hears_a_signal(cluster):
    keys = OWN | {"nodes": 2, "problem": UNEVEN, "duration": "forever", "checkpoint_every": "1s"}
    impatient = cluster.job(**keys, name="impatient.yaml", peer_timeout="10s")
    nodes = [cluster.run("n0", cluster.job(**keys)), cluster.run("n1", impatient)]
    wait_for(lambda: all("resting, with nothing new" in node.output for node in nodes))
    time.sleep(1)
    before = use_of(nodes[0])
    time.sleep(11)  # it takes a step in this time
    after = use_of(nodes[0])
    assert after.written == before.written
    assert after.processor - before.processor < 0.02 * 11
    assert cluster.metrics(0)["cednode_resting"] == 1
    assert cluster.metrics(1)["cednode_connections_total", "n0"] == 1
    nodes[0].terminate()
    assert nodes[0].wait(timeout=5) is not None  # its next step is far later
    assert "saved round" in nodes[0].output


def test_a_script_is_held_to_its_share_of_a_core(cluster):
    job = cluster.job(**OWN, problem=None, nodes=1, duration="4s", budget={"cpu": "20%"})
    with cednode.join(np.ones(3), lr=0.01, job=job, node="n0", out=cluster.out) as member:
        used, started = time.process_time(), time.monotonic()
        while not member.done:
            sum(range(20_000))
            member.step(member.x)
        share = (time.process_time() - used) / (time.monotonic() - started)
    assert 0.1 < share < 0.2
