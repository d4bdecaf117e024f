"""`pace: own` with real processes."""

import json
import re
import signal

import numpy as np

from cednode.daemon.storage.checkpoint import read_checkpoint
from cednode.job import load_job
from cednode.results.history import read_history
from cednode.results.summary import Overview
from tests.cluster import wait_for
from tests.fleets import UNEVEN
from tests.support import cednode as command
from tests.support import models, summary, with_late
from tests.system.test_dashboard import DASHBOARD

OWN = {"pace": "own", "compression": None, "rounds": None}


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
    panels = [p for p in json.loads(DASHBOARD.read_text())["panels"] if "own pace" in p["title"]]
    served = {key if isinstance(key, str) else key[0] for key in cluster.metrics(1)}
    assert set() < set(re.findall(r"cednode_\w+", json.dumps(panels))) <= served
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


def test_a_late_node_takes_the_plan_and_joins(cluster):
    topology = with_late("line", 3, late=[2], port=cluster.ports[0])
    for host in topology["nodes"].values():
        host["delay"] = "1ms"
    job = cluster.job(**OWN, topology=topology, problem=UNEVEN, duration="forever")
    nodes = cluster.run_all(2)

    def covers():
        return json.loads(command("status", job, "--json", "--node", "n0").stdout)["n0"]["covers"]

    wait_for(lambda: len(read_history(cluster.out / "n0/history.jsonl")) > 50)
    assert covers() == ["n0", "n1"]
    nodes.append(cluster.run("n2"))
    wait_for(lambda: len(covers()) == 3)
    nodes[2].terminate()
    wait_for(lambda: len(covers()) == 2)
