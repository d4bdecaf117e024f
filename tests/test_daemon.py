"""Real processes on real sockets, when nothing breaks."""

import asyncio
import json
import os
import signal
import socket

import grpc
import numpy as np
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from cednode.job import load_job
from cednode.methods import METHODS
from cednode.results.history import read_history
from tests.cluster import children_of, is_running, train_in_this_process, wait_for
from tests.support import (
    TRAJECTORIES,
    assert_as_simulated,
    cednode,
    models,
    refusal,
    summary,
    trajectory_job,
    write_libsvm,
)

FOREVER = 10**9


def test_launched_daemons_take_turns_in_one_session_and_in_groups_of_their_own(cluster):
    cluster.job(nodes=2, rounds=10**8)
    launcher = cluster.launch()
    cluster.reach(1)
    nodes = children_of(launcher.pid)
    found = [(os.sched_getscheduler(pid), os.getsid(pid), os.getpgid(pid)) for pid in nodes]
    assert len(found) == 2
    assert found == [(os.SCHED_BATCH, os.getsid(0), pid) for pid in nodes]


def test_the_last_message_counts_even_if_the_neighbors_arrives_first(cluster):
    (cluster.folder / "rows").write_text("1 1:1 100000:2\n2 5:1\n3 9:1\n4 1:3\n")
    problem = {"kind": "least-squares", "data": "rows"}
    # n0's message is in, and its round over, while most of n1's own pieces are still to be sent.
    nodes = {f"n{i}": {"address": f"127.0.0.1:{cluster.ports[i]}"} for i in range(2)}
    nodes["n1"]["delay"] = "1500ms"
    topology = {"nodes": nodes, "edges": [["n0", "n1"]], "links": {"bandwidth": "10Mbit"}}
    job = cluster.job(
        topology=topology, problem=problem, compression={"kind": "none", "values": "fp64"}, rounds=1
    )
    asyncio.run(train_in_this_process(load_job(job), cluster.out))
    first, last = read_history(cluster.out / "n1/history.jsonl")
    assert last.wire_bytes - first.wire_bytes > last.payload_bytes > 800_000


def test_launch_equals_simulate_bit_for_bit(cluster):
    rng = np.random.default_rng(0)
    write_libsvm(cluster.folder / "rows", rng.standard_normal((300, 40)), rng.integers(0, 2, 300))
    problem = {"kind": "logistic", "data": "rows", "test": "rows", "split": "dirichlet:1"}
    job = cluster.job("grid", 4, problem=problem | {"batch": 9}, compression={"kind": "qsgd"})
    # A proxy meant for downloads must not be used; this one is a closed port.
    proxy = dict.fromkeys(["http_proxy", "grpc_proxy"], f"http://127.0.0.1:{cluster.ports[99]}")
    assert "agreement" in cluster.launch(env=os.environ | proxy).ends_with(0)
    assert_as_simulated(job, cluster.out)

    simulated = cluster.folder / "out-simulated"
    real, expected = summary(cluster.out), summary(simulated)
    for key in ("rounds", "loss", "grad_norm_sq", "test_accuracy", "consensus_error", "parameters"):
        assert real[key] == expected[key]
    for node, counts in expected["nodes"].items():
        assert real["nodes"][node]["wire_bytes"] > counts.pop("wire_bytes")
        assert counts.items() < real["nodes"][node].items()
        losses = [read_history(out / node / "history.jsonl") for out in (cluster.out, simulated)]
        assert [r.loss for r in losses[0]] == [r.loss for r in losses[1]]
        assert "WARNING" not in (cluster.out / node / "node.log").read_text()
    assert "holds the state of a real run" in refusal("simulate", job, "--out", cluster.out)


@pytest.mark.parametrize("name", METHODS)
def test_the_known_trajectory_over_grpc_and_through_a_checkpoint(cluster, name):
    for rounds in (3, 30):
        job = load_job(trajectory_job(cluster.folder, name, cluster.ports[:5], rounds))
        asyncio.run(train_in_this_process(job, cluster.out))
    expected = TRAJECTORIES["runs"][name]["x"]["30"]
    np.testing.assert_allclose(list(models(cluster.out).values()), expected, rtol=0, atol=1e-10)


def test_demo_moves_off_a_taken_port_and_finds_the_optimum(cluster):
    with socket.socket() as taken:
        taken.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        taken.bind(("127.0.0.1", 7002))
        taken.listen()
        output = cluster.start("demo", "--nodes", 2).ends_with(0)
    assert "--port 7003" in output
    assert float(output.split("distance ")[1].split()[0]) < 1e-4


def test_any_start_order_with_status_health_reflection_and_metrics(cluster):
    job = cluster.job(rounds=FOREVER)
    cednode("status", job, expect=4)
    late = [cluster.run("n2"), cluster.run("n1")]
    wait_for(lambda: cluster.metrics(1).get(("cednode_peer_up", "n2")))

    def ask():
        return json.loads(cednode("status", job, "--json").stdout)

    wait_for(lambda: [n["awaited"] for n in ask()["n1"]["neighbors"]] == [True, False])
    assert ask()["n0"] == {"error": "not running"}
    assert "n0 (down" in cednode("status", job).stdout
    assert ask()["n1"]["version"] == "0.2.0"
    assert cednode("status", job).stdout.count(" 0.2.0 ") == 2

    with grpc.insecure_channel(f"127.0.0.1:{cluster.ports[1]}") as channel:
        health = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
        assert health.status == health.SERVING
        reflection = ProtoReflectionDescriptorDatabase(channel)
        assert "cednode.v1.Node" in reflection.get_services()
        (service,) = reflection.FindFileContainingSymbol("cednode.v1.Node").service
        assert [method.name for method in service.method] == ["Exchange", "Status", "Announce"]

    nodes = [*late, cluster.run("n0")]
    wait_for(lambda: ("cednode_rtt_seconds", "n0") in cluster.metrics(1))
    cluster.reach(20, rank=1)
    metrics = cluster.metrics(1)
    assert min(metrics["cednode_loss"], metrics["cednode_round_seconds_sum"]) > 0
    for name in ("sent_bytes_total", "received_bytes_total", "barrier_wait_seconds_count"):
        assert metrics[f"cednode_{name}", "n0"] >= 20
    for node in nodes:
        node.terminate()
    for node in nodes:
        assert "saved round" in node.ends_with(143)


def test_a_model_past_grpcs_message_limit(cluster):
    (cluster.folder / "rows").write_text("1 1:1 700000:2\n2 5:1\n3 9:1\n4 1:3\n")
    problem = {"kind": "least-squares", "data": "rows"}
    compression = {"kind": "none", "values": "fp64"}
    job = cluster.job(nodes=2, problem=problem, compression=compression, rounds=10)
    cluster.launch().ends_with(0)
    assert summary(cluster.out)["nodes"]["n0"]["payload_bytes"] > 10 * (4 << 20)
    assert_as_simulated(job, cluster.out)


def test_divergence_stops_every_node_and_a_corrected_job_starts_afresh(cluster):
    cluster.job(method={"alpha": 12}, rounds=FOREVER, checkpoint_every=0)
    for node in cluster.run_all(3):
        assert "lower method.alpha (now 12" in node.ends_with(3)
    assert not models(cluster.out)
    job = cluster.job()
    cluster.launch().ends_with(0)
    assert_as_simulated(job, cluster.out)


def test_launch_shows_why_grpc_aborts(cluster):
    cluster.job(nodes=1)
    plain = {name: value for name, value in os.environ.items() if name != "GRPC_VERBOSITY"}
    launch = cluster.launch("--restarts", 0, env=plain | {"GRPC_POLL_STRATEGY": "none-such"})
    assert "could be initialized from none-such" in launch.ends_with(4)


def test_a_neighbor_with_another_job_is_refused_by_name(cluster):
    cednode("simulate", cluster.job(), "--out", cluster.out)
    before = {path: path.read_bytes() for path in cluster.out.rglob("*.*")}
    nodes = [cluster.run("n0"), cluster.run("n1")]
    wait_for(lambda: cluster.metrics(0).get(("cednode_peer_up", "n1")))
    nodes.append(cluster.run("n2", cluster.job(name="other.yaml", compression={"keep": 3})))
    for node in nodes:
        (error,) = [line for line in node.ends_with(2).splitlines() if "another job" in line]
        assert "compression.keep is" in error
    assert {path: path.read_bytes() for path in cluster.out.rglob("*.*")} == before


@pytest.mark.parametrize("offset", [1, 51])
def test_a_taken_port_is_named(cluster, offset):
    job, port = cluster.job(), cluster.ports[offset]
    with socket.create_server(("127.0.0.1", port), reuse_port=True):
        assert f"127.0.0.1:{port}" in refusal("launch", job, "--out", cluster.out)
        assert not cluster.out.exists()
        (line,) = cluster.run("n1").ends_with(2).splitlines()
    assert f"127.0.0.1:{port}" in line
    assert "already in use" in line


@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_no_process_outlives_launch(cluster, number, code):
    cluster.job(nodes=2, rounds=FOREVER)
    launch = cluster.launch(start_new_session=True)
    cluster.reach(5)
    nodes = children_of(launch.pid)
    assert len(nodes) == 2
    os.killpg(launch.pid, number)
    launch.ends_with(code)
    if number == signal.SIGKILL:
        wait_for(lambda: not any(map(is_running, nodes)))
    assert not any(map(is_running, nodes))
    assert (cluster.out / "n0/checkpoint").exists()
