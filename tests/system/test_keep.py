"""`keep`, and a script's deployment."""

import os
import signal
import subprocess
import sys
import textwrap

import numpy as np
import pytest
import yaml

from tests.cluster import SLOWNESS, children_of, wait_for
from tests.support import assert_as_simulated, cednode, models, refusal, write_job
from tests.test_deploy import ODD

SCRIPT = """
    import sys, time
    import numpy as np
    import cednode
    from parts import goal

    with cednode.join(np.zeros(3), lr=0.1) as member:
        own = goal.of(member.node, sys.argv[1])
        while not member.done:
            time.sleep(0.01)
            member.step(member.x - own)
            member.report(nearness=1)
    with open("done.txt", "w") as file:
        file.write("written")
"""
GOAL = """
    import json
    from scaling import twice

    def of(node, settings):
        return twice(float(open(f"data/{node}.txt").read())) + json.load(open(settings))["shift"]
"""


def write_project(folder, nodes):
    files = {
        "train.py": SCRIPT,
        "parts/goal.py": GOAL,
        "scaling.py": "def twice(number):\n    return 2 * number\n",
        "unrelated.py": "",
        "settings.json": '{"shift": 1}',
        **{f"data/{node}.txt": str(rank) for rank, node in enumerate(nodes)},
    }
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(textwrap.dedent(text))
    return "--file", "data/{node}.txt", "--", sys.executable, "train.py", "settings.json"


def keep(cluster, node, *more, job=None):
    return cluster.start(
        "keep", job or cluster.job_file, "--node", node, "--out", cluster.out, *more
    )


def test_it_starts_a_node_again_after_a_crash_and_a_lost_neighbor(cluster):
    topology = {"graph": "line", "nodes": 2, "port": cluster.ports[0], "delay": {"n0": "5ms"}}
    job = cluster.job(topology=topology, rounds=400, peer_timeout=f"{3 * SLOWNESS}s")
    first = keep(cluster, "n0")
    wait_for(lambda: "status 4; starting it again" in first.output)
    second = keep(cluster, "n1")
    wait_for((cluster.out / "n1/history.jsonl").exists)
    os.kill(children_of(second.pid)[0], signal.SIGKILL)
    assert "status 137; starting it again" in second.ends_with(0)
    first.ends_with(0)
    assert_as_simulated(job, cluster.out)


@pytest.mark.parametrize(
    ("keys", "script", "code"),
    [
        ({"problem": {"kind": "logistic", "data": "absent"}}, "", 2),
        ({"method": {"lr": 1000}}, "", 3),
        ({}, "import absent", 2),
        (
            {},
            "import cednode, numpy\n"
            "with cednode.join(numpy.ones(2), lr=1) as m: m.step(m.x * numpy.nan)",
            3,
        ),
    ],
    ids=["bad input", "divergence", "a script that cannot start", "a script that diverges"],
)
def test_it_does_not_repeat_what_would_only_happen_again(cluster, keys, script, code):
    cluster.job(nodes=1, **{"problem": None} if script else keys)
    process = keep(cluster, "n0", *(["--", "python", "-c", script] if script else []))
    assert process.wait(60) == code
    assert "starting it again" not in process.output


def test_a_deployed_script_gets_its_own_files_saves_on_a_stop_and_resumes(cluster, monkeypatch):
    monkeypatch.chdir(cluster.folder)
    job = cluster.job(nodes=2, problem=None, rounds=300, checkpoint_every="1h")
    arguments = write_project(cluster.folder, ["n0", "n1"])
    cednode("deploy", "systemd", job, "--out", "bundle", *arguments)
    own = cluster.folder / "bundle/nodes/node-n1"
    files = {str(p.relative_to(own / "script")) for p in (own / "script").rglob("*") if p.is_file()}
    assert files == {"train.py", "parts/goal.py", "scaling.py", "settings.json", "data/n1.txt"}
    assert (own / "requirements.txt").read_text() == f"numpy=={np.__version__}\n"

    def start(node):
        folder = own.with_name(f"node-{node}")
        command = "--files", folder / "script", "--", "python", "train.py", "settings.json"
        return keep(cluster, node, *command, job=folder / "job.yaml")

    first, second = start("n0"), start("n1")
    wait_for(lambda: cluster.metrics(1).get("cednode_round", 0) > 30)
    second.terminate()
    assert second.wait(60) == 143
    assert (cluster.out / "n1/checkpoint").exists()
    start("n1").ends_with(0)
    first.ends_with(0)
    np.testing.assert_allclose([*models(cluster.out).values()], 2, atol=1e-3)
    assert (cluster.out / "n1/work/done.txt").read_text() == "written"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "-- python train.py"),
        (["--", "python", "absent.py"], "absent.py: no such file"),
        (["--file", ".", "--", "python", "train.py"], "the others' keys"),
        (["--file", "..", "--", "python", "train.py"], "outside the current folder"),
        (["--requirements", "local.txt", "--", "python", "train.py"], "'-e .' names a file"),
        (["--executable", "/home/pi/bin/cednode", "--", "python", "train.py"], "hides home"),
        (["--executable", "/opt/../root/cednode", "--", "python", "train.py"], "hides home"),
    ],
)
def test_a_deployment_that_cannot_work_is_refused(tmp_path, monkeypatch, arguments, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "train.py").touch()
    (tmp_path / "local.txt").write_text("-e .\n")
    job = write_job(tmp_path, topology=ODD, problem=None)
    assert words in refusal("deploy", "systemd", job, "--out", "out", *arguments)


def test_the_commands_text_stays_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "train.py").touch()
    (tmp_path / "requirements.txt").write_text(
        "cednode[torch]  # it\nscipy>=1; os_name == 'posix'\n"
    )
    job, odd = write_job(tmp_path, topology=ODD, problem=None), '$HOME 5%i "a"\n;'
    for kind in ("systemd", "compose"):
        cednode("deploy", kind, job, "--out", kind, "--", "python", "train.py", odd)
    unit = (tmp_path / "systemd/nodes/node-no/cednode-node-no.service").read_text()
    assert ' train.py "$$HOME 5%%i \\x22a\\x22\\x0a\\x3b"\n' in unit
    service = yaml.safe_load((tmp_path / "compose/docker-compose.yml").read_text())["services"]
    assert service["node-no"]["command"][-1] == odd.replace("$", "$$")
    needs = (tmp_path / "compose/image/pyproject.toml").read_text()
    assert needs.endswith('"torch", "scipy>=1; os_name == \'posix\'"]\n')


def test_prometheus_is_not_sent_to_metrics_on_loopback(tmp_path, caplog):
    nodes = ODD["nodes"] | {"no": ODD["nodes"]["no"] | {"metrics": "127.0.0.1:9100"}}
    cednode(
        "deploy",
        "systemd",
        write_job(tmp_path, topology=ODD | {"nodes": nodes}),
        "--out",
        tmp_path / "out",
    )
    scraped = yaml.safe_load((tmp_path / "out/monitoring/prometheus.yml").read_text())
    targets = [each["targets"] for each in scraped["scrape_configs"][0]["static_configs"]]
    assert targets == [["zurich.example:9100"]]
    assert "the metrics of no stay on loopback" in caplog.text


def test_the_results_of_finished_pods_are_fetched(tmp_path):
    cednode("deploy", "kubernetes", write_job(tmp_path, topology=ODD), "--out", tmp_path / "out")
    for name, node in (("no", "no"), ("zurich", "Zürich"), ("zurich-2", "zurich")):
        (folder := tmp_path / f"volumes/node-{name}/{node}").mkdir(parents=True)
        np.savez(folder / "model.npz", x=[len(name)])
    (kubectl := tmp_path / "kubectl").write_text(
        f"""#!/bin/sh
        case $1 in
          apply) sed -n 's/.*claimName: /pod\\//p' "$3";;
          exec) volume={tmp_path}/volumes/${{2#pod/}}; shift 3
            $(echo "$@" | sed "s|/state|$volume|");;
        esac"""
    )
    kubectl.chmod(0o755)
    path = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    subprocess.run([tmp_path / "out/fetch-results.sh", tmp_path / "got"], check=True, env=path)
    assert {n: x[0] for n, x in models(tmp_path / "got").items()} == {
        "no": 2,
        "Zürich": 6,
        "zurich": 8,
    }
