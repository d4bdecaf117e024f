"""Real processes, when things break."""

import os
import resource
import shutil
import signal
import sys
from contextlib import closing

import pytest

from cednode.results.history import is_recorded, read_history
from tests.chaos import run_with_kills
from tests.cluster import children_of, wait_for
from tests.relay import Relay
from tests.support import assert_as_simulated, cednode, models, refusal, summary, write_libsvm
from tests.test_choice import AUTO, with_printed_keys

FOREVER = 10**9


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_kill_9_costs_only_time(cluster):
    job = cluster.job(rounds=1500, checkpoint_every="150ms")
    nodes, _ = run_with_kills(cluster, 3, kills=5, seed=0)
    for node in nodes:
        node.ends_with(0)
    assert_as_simulated(job, cluster.out)
    rounds = [record.round for record in read_history(cluster.out / "n0/history.jsonl")]
    assert rounds == [*filter(is_recorded, range(1500)), 1500]


def test_launch_restarts_a_crashed_node_a_bounded_number_of_times(cluster):
    job = cluster.job(nodes=2, rounds=1500)
    launch = cluster.launch("--restarts", 1)
    cluster.reach(20)
    survivor, victim = sorted(children_of(launch.pid))
    os.kill(victim, signal.SIGKILL)
    (again,) = wait_for(lambda: set(children_of(launch.pid)) - {survivor, victim})
    os.kill(again, signal.SIGKILL)
    assert "killed by signal 9 after 1 restarts" in launch.ends_with(4)

    launch = cluster.launch()
    cluster.reach(200)
    os.kill(children_of(launch.pid)[0], signal.SIGKILL)
    assert "restart 1 of 5" in launch.ends_with(0)
    assert_as_simulated(job, cluster.out)


def test_a_finished_run_is_repeated_extended_and_protected(cluster):
    rows = write_libsvm(cluster.folder / "rows", [[1, 2], [2, 1], [0, 3], [4, 4]], [1, 2, 3, 4])
    settings = {"nodes": 2, "problem": {"kind": "least-squares", "data": "rows"}}
    cluster.job(**settings, rounds=70)
    cluster.launch().ends_with(0)
    cluster.run("n1").ends_with(0)  # alone: it knows that nobody needs it
    job = cluster.job(**settings, rounds=101)
    cluster.launch().ends_with(0)
    assert_as_simulated(job, cluster.out)
    assert summary(cluster.out)["nodes"]["n0"]["payload_bytes"] == 101 * 7

    def refused(**changes):
        before = files(cluster.out)
        job = cluster.job(**settings | {"rounds": 200} | changes)
        line = refusal("launch", job, "--out", cluster.out)
        assert files(cluster.out) == before
        return line

    assert "extended, not shortened" in refused(rounds=100)
    assert "is from another job: seed is 0 there and 5 in" in refused(seed=5)
    rows.write_text(rows.read_text().replace(":3", ":5"))
    assert "was trained on other data" in refused()
    shutil.copy(cluster.out / "n1/checkpoint", first := cluster.out / "n0/checkpoint")
    assert "belongs to node n1, not n0" in refused()
    first.write_bytes(first.read_bytes()[:-1])
    assert "n0/checkpoint: the checkpoint is damaged" in refused()


def test_a_loss_spreads_and_the_run_resumes_later(cluster):
    job = cluster.job(rounds=600, peer_timeout="3s")
    nodes = cluster.run_all(3)
    cluster.reach(20)
    nodes[2].send_signal(signal.SIGSTOP)  # its sockets stay open: only pings can tell
    assert "in use by another cednode process" in cluster.run("n2").ends_with(2)
    for node in nodes[:2]:
        output = node.ends_with(4)
        assert "neighbor n2 at" in output
        assert "saved round" in output
    nodes[2].kill()
    nodes[2].wait()
    cluster.job(rounds=600)
    cluster.launch().ends_with(0)
    assert_as_simulated(job, cluster.out)


def test_a_node_whose_state_is_gone_says_so_and_the_rest_wait(cluster):
    job = cluster.job(nodes=2, rounds=1200, checkpoint_every="20ms")
    survivor, victim = cluster.run_all(2)
    wait_for(lambda: cluster.metrics(1).get("cednode_saved_round", 0) > 50)
    victim.terminate()
    victim.ends_with(143)
    (cluster.out / "n1").rename(cluster.folder / "kept")
    assert "the state of node n1 is gone" in cluster.run("n1").ends_with(2)
    assert not list((cluster.out / "n1").glob("*.*"))
    shutil.rmtree(cluster.out / "n1")
    (cluster.folder / "kept").rename(cluster.out / "n1")

    other = cluster.job(nodes=2, name="other.yaml", rounds=1300)
    assert "rounds is 1200 at n0" in cluster.run("n1", other).ends_with(2)
    cluster.run("n1").ends_with(0)
    assert "link to n1: its state is gone" in survivor.ends_with(0)
    assert_as_simulated(job, cluster.out)


def test_a_checkpoint_that_cannot_be_written_destroys_nothing(cluster):
    problem = {"kind": "least-squares", "synthetic": {"rows": 5, "features": 3000}}
    cluster.job(nodes=1, problem=problem, rounds=10)
    cluster.run("n0").ends_with(0)
    before = (cluster.out / "n0/checkpoint").read_bytes()
    job = cluster.job(nodes=1, problem=problem, rounds=40, checkpoint_every=0)
    node = cluster.run(
        "n0", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (70_000,) * 2)
    )
    assert "n0/checkpoint: File too large" in node.ends_with(2)
    assert (cluster.out / "n0/checkpoint").read_bytes() == before
    assert not list(cluster.out.rglob("*.partial"))
    cluster.run("n0").ends_with(0)
    assert_as_simulated(job, cluster.out)


@pytest.mark.parametrize("fault", ["cut", "silence"])
def test_streams_resume_after_a_broken_or_half_open_connection(cluster, fault):
    first, second, relayed = (f"127.0.0.1:{port}" for port in cluster.ports[:3])
    nodes = {
        "n0": {"address": first, "metrics": f"127.0.0.1:{cluster.ports[50]}"},
        "n1": {"address": relayed, "listen": second},
    }
    topology = {"nodes": nodes, "edges": [["n0", "n1"]]}
    job = cluster.job(topology=topology, rounds=1200, peer_timeout="12s")
    with closing(Relay(cluster.ports[2], ("127.0.0.1", cluster.ports[1]))) as relay:
        processes = cluster.run_all(2)
        for round in (50, 300):
            cluster.reach(round)
            getattr(relay, fault)()
        assert processes[0].ends_with(0).count("connected to n1") == 3
        processes[1].ends_with(0)
    assert_as_simulated(job, cluster.out)


@pytest.mark.parametrize("policy", ["stop", "evict"])
def test_local_steps_lag_and_the_average_survive_kills_over_tls(cluster, policy):
    job = cluster.job(
        method={"local_steps": 3, "lag": 2},
        compression={"keep": 2, "values": "4bit"},
        finish="average",
        on_peer_loss=policy,
        tls="certs",
        rounds=2500,
        checkpoint_every="150ms",
    )
    cednode("certs", job)
    nodes, _ = run_with_kills(cluster, 3, kills=4, seed=0)
    for node in nodes:
        node.ends_with(0)
    assert_as_simulated(job, cluster.out)
    assert len({x.tobytes() for x in models(cluster.out).values()}) == 1


def test_auto_measures_real_links_and_keeps_its_choice_when_resumed(cluster):
    links = {"latency": "25ms", "bandwidth": "400kbit"}
    topology = {"graph": "ring", "nodes": 3, "port": cluster.ports[0], "links": links}
    topology["delay"] = {"n1": "5ms"}
    problem = {"kind": "least-squares", "synthetic": {"rows": 20, "features": 3000}}
    job = AUTO | {"topology": topology, "problem": problem}
    cluster.job(**job, rounds=10)
    keys = with_printed_keys(cluster.launch().ends_with(0), job)
    assert keys["method"]["lag"] > 0
    assert keys["compression"]["values"] == "4bit"
    assert 30 < keys["compression"]["keep"] < 3000

    del topology["links"], topology["delay"]
    cluster.job(**job, rounds=20)
    assert with_printed_keys(cluster.launch().ends_with(0), job) == keys
    assert_as_simulated(cluster.job(**keys, rounds=20), cluster.out)


def test_a_node_that_returns_to_a_run_with_a_lag_joins_it(cluster):
    method = {"local_steps": 2, "lag": 2}
    cluster.job("ring", 3, problem=None, method=method, on_peer_loss="evict", finish="average")
    script = """if True:
        import os, time, numpy as np, cednode
        stop = os.environ["CEDNODE_OUT"] + "/last-step"
        with cednode.join(np.zeros(6)) as member:
            while member.round < (int(open(stop).read()) if os.path.exists(stop) else 10**9):
                time.sleep(0.002)
                member.step(member.x - member.rank, lr=0.05 + 0.001 * (member.round % 7))
    """
    cluster.job_file.write_text(
        cluster.job_file.read_text().replace("rounds: 60", "peer_timeout: 3s")
    )

    def start(node):
        place = {"JOB": cluster.job_file, "NODE": node, "OUT": cluster.out}
        environment = os.environ | {f"CEDNODE_{key}": str(value) for key, value in place.items()}
        return cluster.spawn(sys.executable, "-c", script, env=environment)

    nodes = [start(f"n{rank}") for rank in range(3)]
    cluster.reach(30)
    nodes[2].kill()
    wait_for(lambda: cluster.metrics(0).get("cednode_covered_nodes") == 2)
    shutil.rmtree(cluster.out / "n2")
    nodes[2] = start("n2")
    wait_for(lambda: all(cluster.metrics(r).get("cednode_covered_nodes") == 3 for r in range(3)))
    (cluster.out / "next").write_text(str(2 * cluster.round() + 1000))
    (cluster.out / "next").rename(cluster.out / "last-step")
    for node in nodes:
        node.ends_with(0)
    assert len({x.tobytes() for x in models(cluster.out).values()}) == 1
    assert models(cluster.out)["n2"] == pytest.approx(1, abs=1e-3)
