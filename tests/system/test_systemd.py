"""Generated units under a real systemd, in a container with no network but its own loopback."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.cluster import children_of, wait_for
from tests.support import assert_as_simulated, cednode, models, write_job
from tests.system.hosts import shell
from tests.system.images import CHECKOUT, bootstrap
from tests.system.test_keep import write_project


class Device:
    def __init__(self, root, init):
        self.root, self._init = root, init

    def run(self, command):
        return shell(f"nsenter --target {self._init} --all sh -e", input=command)

    def install(self, deployed):
        shutil.rmtree(self.root / "srv/nodes", ignore_errors=True)
        shutil.copytree(deployed / "nodes", self.root / "srv/nodes")
        self.run("for each in /srv/nodes/*; do PIP_NO_INDEX=1 $each/install.sh; done")

    def show(self, node, *keys):
        return [self.run(f"systemctl show -P {key} cednode-node-{node}").strip() for key in keys]

    def collect(self, nodes, out):
        for node in nodes:
            wait_for(lambda node=node: self.show(node, "SubState") in (["dead"], ["failed"]), 200)
            assert self.show(node, "Result") == ["success"], self.run("journalctl -u 'cednode*'")
            shutil.copytree(self.root / f"var/lib/cednode/node-{node}/{node}", out / node)

    def fetch(self, url, body=None, token=""):
        """The answer, or nothing."""
        request = f"Request({url!r}, {body!r}, {{'Authorization': 'Bearer {token}'}})"
        program = f"from urllib.request import *; print(urlopen({request}).read().decode())"
        return self.run(f"python3 2> /dev/null << 'END' || true\n{program}\nEND\n")

    def has_saved(self, node):
        return (self.root / f"var/lib/cednode/node-{node}/{node}/checkpoint").exists()


def has_systemd(init):
    return Path(f"/proc/{init}/root/run/systemd/private").exists()


@pytest.fixture(scope="module")
def device(tmp_path_factory):
    if os.geteuid() or not shutil.which("systemd-nspawn"):
        pytest.skip("needs root and systemd-nspawn")
    bootstrap(root := tmp_path_factory.mktemp("device"), "systemd,python3-venv")
    root.chmod(0o755)
    (source := root / "srv/source").mkdir()
    shell(f"git ls-files -co --exclude-standard | tar c -T - | tar x -C {source}", cwd=CHECKOUT)
    shell(f"{sys.executable} -m pip wheel -w {root}/srv/wheels {source} numpy=={np.__version__}")
    options = "--private-network --register=no --keep-unit --link-journal=no --console=pipe"
    with (root.parent / "nspawn.log").open("w") as log:
        command = ["systemd-nspawn", "-D", root, *options.split(), "/lib/systemd/systemd"]
        machine = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
    try:
        wait_for(
            lambda: machine.poll() is not None or any(map(has_systemd, children_of(machine.pid)))
        )
        assert machine.poll() is None, (root.parent / "nspawn.log").read_text()
        device = Device(root, children_of(machine.pid)[0])
        # The boot empties /tmp, where pip works. A unit that has failed is no matter here.
        state = device.run("systemctl is-system-running --wait || true").strip()
        assert state in ("running", "degraded")
        device.run(
            "python3 -m venv /opt/cednode\n"
            "/opt/cednode/bin/pip install --no-index --find-links /srv/wheels cednode"
        )
        yield device
    finally:
        for init in children_of(machine.pid):
            os.kill(init, signal.SIGKILL)
        machine.wait()
        shell(f"rm -r --one-file-system {root}")


def topology_of(nodes, port):
    hosts = {node: {"address": f"127.0.0.1:{port + rank}"} for rank, node in enumerate(nodes)}
    return {"nodes": hosts, "edges": [nodes] * (len(nodes) - 1), "links": {"latency": "10ms"}}


def test_units_train_through_a_kill(device, tmp_path):
    job = write_job(
        tmp_path, topology=topology_of(["a", "b"], 7001), rounds=1200, checkpoint_every="1s"
    )
    cednode("deploy", "systemd", job, "--out", tmp_path / "deployed")
    device.install(tmp_path / "deployed")
    wait_for(lambda: device.has_saved("a"))
    device.run("systemctl kill --signal=KILL cednode-node-a")
    device.collect("ab", tmp_path / "out")
    assert "resuming at round" in device.run("journalctl -u cednode-node-a")
    assert_as_simulated(job, tmp_path / "out")


def test_a_script_saves_on_a_restart(device, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    job = write_job(
        tmp_path,
        topology=topology_of(["c", "d"], 7011),
        problem=None,
        rounds=600,
        checkpoint_every="1h",
    )
    cednode("deploy", "systemd", job, "--out", "deployed", *write_project(tmp_path, "cd"))
    device.install(tmp_path / "deployed")
    wait_for((device.root / "var/lib/cednode/node-c/c/history.jsonl").exists)
    device.run("systemctl restart cednode-node-c")
    assert device.has_saved("c")
    device.collect("cd", tmp_path / "out")
    np.testing.assert_allclose([*models(tmp_path / "out").values()], 2, atol=1e-6)


def test_bad_input_is_not_started_again(device, tmp_path):
    problem = {"kind": "logistic", "data": "{node}.csv"}
    job = write_job(tmp_path, topology=topology_of(["e"], 7021), problem=problem)
    cednode("deploy", "systemd", job, "--out", tmp_path / "deployed")
    device.install(tmp_path / "deployed")
    wait_for(lambda: device.show("e", "SubState") == ["failed"])
    assert device.show("e", "ExecMainStatus", "NRestarts") == ["2", "0"]


def test_a_corrected_job_is_installed_without_the_rows_of_the_one_before(device, tmp_path):
    for name in ("bad-f.txt", "good-f.txt"):
        (tmp_path / name).write_text("1 1:1\n0 1:-1\n")
    for out, data in {"first": "*-{node}.txt", "second": "g*-{node}.txt"}.items():
        problem = {"kind": "logistic", "data": data}
        job = write_job(tmp_path, topology=topology_of(["f"], 7031), problem=problem)
        cednode("deploy", "systemd", job, "--out", tmp_path / out)
        device.install(tmp_path / out)
    device.run("! /etc/cednode/node-f/install.sh")
    assert [p.name for p in (device.root / "etc/cednode/node-f").rglob("*.txt")] == ["good-f.txt"]


def test_an_invited_unit_follows_its_logs_until_it_is_revoked(device, cluster, monkeypatch):
    monkeypatch.chdir(cluster.folder)
    port, *others = cluster.ports
    metrics = dict(zip(["barn", "hub", "shed"], others, strict=False))
    nodes = {node: {"metrics": f"127.0.0.1:{metrics[node]}"} for node in ("barn", "hub")}
    nodes["hub"]["address"] = f"127.0.0.1:{port}"
    problem = {"kind": "logistic", "data": "/var/log/{node}/*.csv", "follow": True}
    topology = {"nodes": nodes, "edges": [["barn", "hub"]]}
    endless = {"pace": "own", "duration": "forever", "rounds": None, "budget": {"cpu": "20%"}}
    job = write_job(cluster.folder, topology=topology, problem=problem, **endless)
    # The unit hides this one, and nobody but root may enter the home that it is in.
    logs = {"barn": "/var/log/barn", "hub": "/var/log/hub", "shed": '/home/pi/5% a:"b" $c\\d'}
    device.run("install -d -m 700 /home/pi")

    def write_day(day):
        for folder in logs.values():
            (folder := device.root / folder[1:]).mkdir(exist_ok=True)
            (folder / f"{day}.csv").write_text("heat,state\n" + f"{day},ok\n9,alarm\n" * 10)

    def has_read(node, rows):
        page = device.fetch(f"http://127.0.0.1:{metrics[node]}/metrics")
        return re.search(rf"(?m)^cednode_rows_total {rows}\b", page)

    write_day(1)
    cednode("deploy", "systemd", job, "--out", "founders")
    device.run("chgrp adm /var/log/barn && chmod 750 /var/log/barn")
    with pytest.raises(AssertionError, match="the user cednode cannot read /var/log/barn"):
        device.install(Path("founders"))
    device.run("usermod -aG adm cednode")
    device.install(Path("founders"))

    places = "--serve", f"0.0.0.0:{others[5]}", "--metrics", f"127.0.0.1:{metrics['shed']}"
    invitation = "--node", "shed", "--via", "hub", "--to", "shed.invitation", *places
    cednode("invite", "founders/operator.yaml", *invitation)
    data = "--data", f"{logs['shed']}/*.csv"
    cednode("deploy", "systemd", "shed.invitation", *data, "--out", "invited")
    device.install(Path("invited"))
    wait_for(lambda: all(has_read(node, 20) for node in logs))
    write_day(2)
    wait_for(lambda: all(has_read(node, 40) for node in logs))
    token, url = Path("invited/tokens/shed").read_text().strip(), f"http://127.0.0.1:{others[5]}"
    rows = b'[{"heat": 0}, {"heat": 10}]'
    wait_for(lambda: '["ok","alarm"]' in device.fetch(f"{url}/predict", rows, token))
    assert not device.fetch(f"{url}/predict", rows, "wrong")
    for copy in ("/etc/cednode/node-shed", "/srv/nodes/node-shed"):
        device.run(f"test -f {copy}/job.yaml && ! runuser -u nobody -- cat {copy}/job.yaml")

    shutil.copytree("founders", device.root / "srv/founders")
    device.run("/opt/cednode/bin/cednode revoke /srv/founders/operator.yaml --node shed")
    wait_for(lambda: device.show("shed", "SubState") == ["failed"])
    assert device.show("shed", "ExecMainStatus", "NRestarts") == ["2", "0"]
    assert "WARNING any user" not in device.run("journalctl -u cednode-node-shed")
    for node in ("barn", "hub"):
        assert device.show(node, "SubState", "NRestarts") == ["running", "0"]
    device.run("systemctl stop cednode-node-barn cednode-node-hub")
