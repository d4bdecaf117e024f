"""Real containers, and a real Prometheus."""

import json
import os
import shutil
import signal
import time

import numpy as np

from tests.cluster import children_of, wait_for
from tests.support import assert_as_simulated, cednode, models, write_job
from tests.system.hosts import shell
from tests.system.images import CHECKOUT
from tests.system.projects import Project
from tests.system.test_keep import write_project


def test_the_root_file_trains_and_its_dashboard_has_data(cluster, wheels):
    folder = cluster.folder / "checkout"
    shell(
        f"mkdir {folder} && git ls-files -co --exclude-standard | tar c -T - | tar x -C {folder}",
        cwd=CHECKOUT,
    )
    shutil.copytree(wheels, folder / "deploy/wheels", dirs_exist_ok=True)
    job = folder / "deploy/job.yaml"
    job.write_text(job.read_text().replace("rounds: 8000", "rounds: 3000"))
    with Project(folder, cluster.ports[0]) as project:
        panels = json.loads((folder / "deploy/grafana/dashboards/cednode.json").read_text())[
            "panels"
        ]
        in_rounds = (panel for panel in panels if "own pace" not in panel["title"])
        queries = {target["expr"] for panel in in_rounds for target in panel["targets"]}
        for query in queries - {"cednode_figure"}:  # this job has none; a script's test asks for it
            wait_for(lambda: project.query(query))  # noqa: B023
        wait_for(lambda: len(project.query("up == 1")) == 4)
        fetch = "import urllib.request as u; print(u.urlopen('http://127.0.0.1:9101/metrics').read().decode())"
        page = shell(f'docker exec {project.container("node-a")} python3 -c "{fetch}"')
        assert "cednode_rtt_seconds{" in page
        shell("promtool check metrics", input=page)
        wait_for(lambda: project.inspect("node-a")["State"]["Health"]["Status"] == "healthy")
        wait_for(lambda: len(project.query("cednode_saved_round > 0")) == 4)
        export = "cednode export /job/job.yaml --node a --out /state --to /state/now.npz"
        assert "as of round" in project.compose(f"exec -T node-a {export}")
        assert "using the compiled kernel" in project.compose("logs node-a")
        project.compose("exec -T node-a sh -c '! command -v cc'")
        assert len({project.inspect(node)["Config"]["Image"] for node in project.nodes}) == 1
        assert project.inspect("node-a")["Config"]["User"] == "10001:10001"
        (published,) = project.inspect("prometheus")["HostConfig"]["PortBindings"]["9090/tcp"]
        assert published["HostIp"] == "127.0.0.1"
        project.disturb()
        project.collect(cluster.out)
    assert_as_simulated(job, cluster.out)


def test_a_generated_testbed_with_tls_survives_a_kill_and_a_partition(cluster, wheels):
    lines = [f"{i % 7},{'ab'[i % 2]},{i % 7 + 2 * (i % 2)}" for i in range(160)]
    (cluster.folder / "rows.csv").write_text("\n".join(["x,kind,y", *lines]))
    topology = {"graph": "ring", "nodes": 8, "links": {"latency": "30ms"}}
    problem = {"kind": "least-squares", "data": "rows.csv", "split": "sorted", "batch": 4}
    job = write_job(
        cluster.folder, topology=topology, problem=problem, rounds=1500, checkpoint_every="1s"
    )
    cednode("deploy", "compose", job, "--out", folder := cluster.folder / "testbed")
    shutil.copytree(wheels, folder / "image/deploy/wheels", dirs_exist_ok=True)
    with Project(folder, cluster.ports[0]) as project:
        project.disturb()
        project.collect(cluster.out)
        log = project.compose("logs node-n1")
    assert "with TLS; using the compiled kernel" in log
    assert "resuming at round" in log
    assert_as_simulated(job, cluster.out)


def test_a_generated_testbed_trains_a_script_through_a_kill(cluster, wheels, monkeypatch):
    monkeypatch.chdir(cluster.folder)
    job = cluster.job(problem=None, rounds=3000, checkpoint_every="1s")
    write_project(cluster.folder, ["n0", "n1", "n2"])
    (cluster.folder / "run.sh").write_text("#!/bin/sh\nexec python train.py settings.json\n")
    script = "--file", "data/{node}.txt", "--file", "settings.json", "--", "./run.sh"
    cednode("deploy", "compose", job, "--out", folder := cluster.folder / "testbed", *script)
    shutil.copytree(wheels, folder / "image/deploy/wheels", dirs_exist_ok=True)
    with Project(folder, cluster.ports[0]) as project:
        wait_for(
            lambda: len(project.query("cednode_figure and on (node) cednode_saved_round > 0")) == 3
        )
        keeper = project.inspect("node-n0")["State"]["Pid"]
        os.kill(children_of(keeper)[0], signal.SIGKILL)
        shell(f"docker kill {(killed := project.container('node-n1'))} && docker start {killed}")
        project.collect(cluster.out)
        assert "status 137; starting it again" in project.compose("logs node-n0")
        wait_for(lambda: len(project.query("last_over_time(cednode_finished[1h]) == 1")) == 3)
    np.testing.assert_allclose([*models(cluster.out).values()], 3, atol=1e-6)


def test_a_container_stays_down_after_bad_input(cluster, wheels):
    job = cluster.job(nodes=1, problem={"kind": "logistic", "data": "{node}.csv"})
    cednode("deploy", "compose", job, "--out", folder := cluster.folder / "testbed")
    shutil.copytree(wheels, folder / "image/deploy/wheels", dirs_exist_ok=True)
    with Project(folder, cluster.ports[0]) as project:
        assert shell(f"timeout 100 docker wait {project.container('node-n0')}").strip() == "2"
        time.sleep(3)
        assert project.compose("logs node-n0").count("no such file") == 1
