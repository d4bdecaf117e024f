"""Faults of a real network and a real disk."""

import time

import numpy as np
import pytest

from cednode.job import load_job
from cednode.results.history import read_history
from cednode.results.summary import Overview
from tests.cluster import wait_for
from tests.fleets import UNEVEN
from tests.support import assert_as_simulated, cednode, models
from tests.system.hosts import shell


def start(cluster, hosts, **settings):
    nodes = {f"n{i}": {"address": f"host-{i}:7001", "listen": "0.0.0.0:7001"} for i in range(3)}
    topology = {"nodes": nodes, "edges": [["n0", "n1"], ["n1", "n2"]]}
    cednode("certs", cluster.job(topology=topology, tls="certs", **settings))
    return [cluster.run(f"n{rank}", prefix=hosts.inside(rank)) for rank in range(3)]


def reach(cluster, round):
    history = cluster.out / "n0/history.jsonl"
    wait_for(lambda: any(record.round >= round for record in read_history(history)))


def finish(cluster, nodes):
    outputs = [node.ends_with(0, timeout=200) for node in nodes]
    assert_as_simulated(cluster.job_file, cluster.out)
    return outputs


def test_a_partition_and_packet_loss_change_only_the_time(cluster, hosts):
    nodes = start(cluster, hosts, rounds=600)
    reach(cluster, 30)
    for rank in range(3):
        hosts.drop(rank, percent=10)
    reach(cluster, 150)
    assert min(hosts.dropped(rank) for rank in range(3)) > 0
    hosts.drop(1, percent=100)
    time.sleep(30)
    assert all(node.poll() is None for node in nodes)
    for rank in range(3):
        hosts.drop(rank, percent=0)
    assert finish(cluster, nodes)[0].count("connected to n1") >= 2


def test_neighbors_follow_a_node_to_another_address(cluster, hosts):
    nodes = start(cluster, hosts, rounds=1000, peer_timeout="15s")
    reach(cluster, 30)
    hosts.move(1, "10.213.0.77")
    output = finish(cluster, nodes)[1]
    assert output.count("connected to n0") == output.count("connected to n2") == 2


def test_at_own_pace_nodes_on_unequal_links_reach_the_optimum_through_kills(cluster, hosts):
    for rank, rate in enumerate(("40kbit", "4mbit", "400kbit")):
        hosts.limit(rank, rate, "1s")
    keys = {"pace": "own", "duration": "forever", "tolerance": 1e-10, "checkpoint_every": "200ms"}
    nodes = start(cluster, hosts, problem=UNEVEN, compression=None, rounds=None, **keys)
    for ranks in ([1], [0, 1], [2]):
        saved = [cluster.out / f"n{rank}/checkpoint" for rank in ranks]
        before = [path.exists() and path.stat().st_mtime for path in saved]
        for path, last in zip(saved, before, strict=True):
            wait_for(lambda path=path, last=last: path.exists() and path.stat().st_mtime != last)
        for rank in ranks:
            assert nodes[rank].poll() is None
            nodes[rank].kill()
            nodes[rank].wait()
            nodes[rank] = cluster.run(f"n{rank}", prefix=hosts.inside(rank))
    assert all("within the tolerance" in node.ends_with(0, timeout=300) for node in nodes)
    optimum = Overview(load_job(cluster.job_file)).optimum()
    for x in models(cluster.out).values():
        assert np.linalg.norm(x - optimum) < 1e-8 * np.linalg.norm(optimum)


def test_a_full_disk_destroys_nothing(cluster, root):
    cluster.out.mkdir()
    shell(f"mount -t tmpfs -o size=1m tmpfs {cluster.out}")
    try:
        cluster.job(nodes=2, rounds=50)
        cluster.launch().ends_with(0)
        before = (cluster.out / "n0/checkpoint").read_bytes()
        shell(f"cat /dev/zero > {cluster.out}/filler || true")
        job = cluster.job(nodes=2, rounds=100)
        assert "No space left on device" in cluster.launch().ends_with(2)
        assert (cluster.out / "n0/checkpoint").read_bytes() == before
        (cluster.out / "filler").unlink()
        cluster.launch().ends_with(0)
        assert_as_simulated(job, cluster.out)
    finally:
        cluster.close()
        shell(f"umount {cluster.out}")


def start_pair(cluster, hosts, message_bytes, tls="certs", **settings):
    nodes = {f"n{i}": {"address": f"host-{i}:7001"} for i in range(2)}
    synthetic = {"rows": 1, "features": message_bytes // 2}
    problem = {"kind": "least-squares", "synthetic": synthetic}
    topology = {"nodes": nodes, "edges": [["n0", "n1"]]}
    job = cluster.job(topology=topology, problem=problem, compression="none", tls=tls, **settings)
    if tls != "off":
        cednode("certs", job)
    return [cluster.run(f"n{rank}", prefix=hosts.inside(rank)) for rank in range(2)]


@pytest.mark.parametrize("queue", ["50ms", "5s"])
def test_a_message_that_takes_25_seconds_needs_one_connection(cluster, hosts, queue):
    for rank in range(2):
        hosts.limit(rank, "64kbit", queue)
    outputs = finish(cluster, start_pair(cluster, hosts, 200_000, rounds=1))
    assert [output.count("connected to") for output in outputs] == [1, 1]
    # When its acknowledgements are late in a long queue, the kernel repeats packets by itself.
    assert hosts.sent_bytes(0) - 1514 * hosts.duplicates(1) < 1.3 * 200_000


def test_a_message_that_outlasts_every_connection_arrives(cluster, hosts):
    for rank in range(2):
        hosts.limit(rank, "128kbit", "50ms")
    nodes = start_pair(cluster, hosts, 300_000, rounds=1)
    for _ in range(30):
        time.sleep(4)
        if any(node.poll() is not None for node in nodes):
            break
        hosts.run(0, "ss --kill --tcp state established")
    assert nodes[0].poll() is not None or nodes[1].poll() is not None
    connections = finish(cluster, nodes)[0].count("connected to")
    if connections == 1:
        pytest.skip("this kernel cannot kill a socket")
    assert hosts.sent_bytes(0) < 1.5 * 300_000


def test_a_black_hole_in_mid_message_is_noticed(cluster, hosts):
    for rank in range(2):
        hosts.limit(rank, "128kbit", "5s")
    nodes = start_pair(cluster, hosts, 2_000_000, rounds=1, peer_timeout="12s")
    wait_for(lambda: hosts.sent_bytes(0) > 50_000)
    for rank in range(2):
        hosts.drop(rank, percent=100)
    assert all("silent for 3s" in node.ends_with(4) for node in nodes)


@pytest.mark.parametrize("deaf", [[0], [1], [0, 1]], ids=["to the caller", "from it", "both ways"])
def test_a_path_that_passes_only_small_packets_is_unreachable(cluster, hosts, deaf):
    nodes = start_pair(cluster, hosts, 100_000, rounds=10**6, peer_timeout="6s", tls="off")
    reach(cluster, 3)
    for rank in deaf:
        hosts.drop_large(rank)
    outputs = "".join(node.ends_with(4) for node in nodes)
    assert "nothing new gets through" in outputs
    assert "gets through; it has not connected" not in outputs
