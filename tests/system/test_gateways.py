"""The testbed of docs/tutorials/fleet.md: five gateways follow a drift while the fleet changes."""

import importlib
import json
import random
import re
import shutil
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from functools import partial
from http.client import HTTPConnection, HTTPException
from pathlib import Path

import numpy as np
import pytest

from cednode import load_model
from cednode.job import load_job
from tests.cluster import wait_for
from tests.support import cednode
from tests.system.hosts import shell
from tests.system.images import CHECKOUT
from tests.system.projects import Project
from tests.test_deployed_fleet import with_stand_in

FOUNDERS = ["barn", "cellar", "hub", "roof"]
ALL = [*FOUNDERS, "shed"]
_TIME_TO_LEARN = 0.5  # seconds, from when all have read a twentieth of a window


class Gateways:
    """Time is counted in rows: a busy machine may read them late, but gets no longer to learn."""

    def __init__(self, folder, first_port):
        self.sensors, self.score = map(importlib.import_module, ("write_logs", "score"))
        self._folder, self._first_port, self._rng = folder, first_port, random.Random(1)
        self._written, self._addresses = 0, {}

    def write(self, season):
        self.sensors.write_a_second(self._folder / "logs", season, self._rng)
        self._written += self.sensors.ROWS_A_SECOND

    def live(self, season, rows, running):
        for _ in range(rows // self.sensors.ROWS_A_SECOND):
            self.write(season)
            for node in running:
                wait_for(partial(self._has_read_all, node))
            time.sleep(_TIME_TO_LEARN)

    def locate(self, project, node):
        (network,) = project.inspect(f"node-{node}")["NetworkSettings"]["Networks"].values()
        self._addresses[node] = network["IPAddress"]
        return network["IPAddress"]

    def ask(self, nodes, rows):
        """All at once, and only once."""
        with ThreadPoolExecutor(len(nodes)) as pool:
            answers = pool.map(lambda n: self.score.ask(n, rows, Path(), self._first_port), nodes)
            return dict(zip(nodes, map(np.array, answers), strict=True))

    def _has_read_all(self, node):
        """It asks seldom, since a scrape counts against the node's budget."""
        if not (has_read := self._rows_read(node) == self._written):
            time.sleep(0.25)
        return has_read

    def _rows_read(self, node):
        with (
            suppress(OSError, HTTPException),
            closing(HTTPConnection(self._addresses[node], 9101, timeout=10)) as connection,
        ):
            connection.request("GET", "/metrics")
            found = re.search(rb"(?m)^cednode_rows_total (\S+)", connection.getresponse().read())
            return found and float(found[1])
        return None


def assert_as_good_as_pooled(served, rows, truth, refitted):
    def accuracy(predictions):
        return float(np.mean(predictions == np.array(truth)))

    pooled = accuracy(refitted(list(served), rows))
    found = {
        node: (accuracy(own), accuracy(refitted([node], rows))) for node, own in served.items()
    }
    print(f"pooled {pooled}; served and alone {found}")
    assert all(pooled - 0.01 <= own > alone for own, alone in found.values())


def fetch_as_from_kubernetes(project, folder):
    """Its script for a run without end needs running nodes, and these are laid out alike."""
    cednode("deploy", "kubernetes", "job.yaml", "--out", "manifests")
    cases = "".join(f"*/{name}) own={project.container(name)};; " for name in project.nodes)
    env = with_stand_in(folder, f'case $2 in {cases}esac; shift 5; exec docker exec $own "$@"')
    shell("manifests/fetch-results.sh fetched", env=env)
    return {path.parent.name: load_model(path) for path in folder.glob("fetched/*/model.npz")}


def test_five_gateways_follow_a_drift_while_the_fleet_changes(cluster, wheels, monkeypatch):
    shutil.copytree(CHECKOUT / "examples/gateways", cluster.folder, dirs_exist_ok=True)
    monkeypatch.chdir(cluster.folder)
    monkeypatch.syspath_prepend(cluster.folder)
    ports, text = cluster.ports, cluster.job_file.read_text()
    text = re.sub(r":810(\d)", lambda port: f":{ports[int(port[1])]}", text)
    cluster.job_file.write_text(text.replace(":7001", f":{ports[10]}"))
    gateways = Gateways(cluster.folder, ports[1])
    score, window = gateways.score, load_job(cluster.job_file).problem.window.rows
    assert window == score.WINDOW
    rows, truth = score.fresh_rows(ALL, "winter")
    for _ in range(15):
        gateways.write("summer")
    cednode("deploy", "compose", "job.yaml", "--out", "testbed")
    shutil.copytree(wheels, "testbed/image/deploy/wheels", dirs_exist_ok=True)

    with Project(cluster.folder / "testbed", ports[0]) as project:
        barn, *_ = [gateways.locate(project, node) for node in FOUNDERS]
        gateways.live("summer", 200, FOUNDERS)
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection((barn, 7001), 10)
        with closing(HTTPConnection("127.0.0.1", ports[1])) as stranger:
            stranger.request("POST", "/predict", "[]")
            assert stranger.getresponse().status == 401

        invitation = "--via", "roof", "--serve", f"127.0.0.1:{ports[5]}", "--to", "shed.invitation"
        cednode("invite", "testbed/operator.yaml", "--node", "shed", *invitation)
        data = "--data", "logs/shed/*.csv"
        cednode("deploy", "compose", "shed.invitation", *data, "--out", "testbed")
        project.compose("up --detach node-shed")
        gateways.locate(project, "shed")
        gateways.live("summer", 300, ALL)
        assert all(np.mean(own == truth) < 0.7 for own in gateways.ask(ALL, rows).values())

        gateways.live("winter", window // 4, ALL)
        project.compose("kill node-cellar")
        gateways.live("winter", window // 4, [node for node in ALL if node != "cellar"])
        project.compose("start node-cellar")
        gateways.locate(project, "cellar")
        gateways.live("winter", window // 2, ALL)
        served = gateways.ask(ALL, rows)
        assert_as_good_as_pooled(served, rows, truth, score.refitted)

        # Only the cellar has the new pump, and no node had a feature for it.
        is_new = np.array([row["pump"] == gateways.sensors.NEW_PUMP for row in rows])
        assert is_new.any()
        assert all(np.mean((own == truth)[is_new]) > 0.9 for own in served.values())

        cednode("revoke", "testbed/operator.yaml", "--node", "shed")
        assert shell(f"timeout 60 docker wait {project.container('node-shed')}").strip() == "2"
        rows, truth = score.fresh_rows(FOUNDERS, "winter")
        gateways.live("winter", 300, FOUNDERS)
        assert_as_good_as_pooled(gateways.ask(FOUNDERS, rows), rows, truth, score.refitted)
        status = json.loads(cednode("status", "testbed/operator.yaml", "--json").stdout)
        assert {node: reply["covers"] for node, reply in status.items()} == dict.fromkeys(
            FOUNDERS, FOUNDERS
        )
        fetched = fetch_as_from_kubernetes(project, cluster.folder)
        log = project.compose("logs --no-color")
    assert sorted(fetched) == FOUNDERS
    assert all(model.classes_.tolist() == ["alarm", "ok"] for model in fetched.values())
    assert log.count(" with TLS; ") == len(ALL) + 1  # nobody has started twice but the cellar
    assert "cellar INFO    resuming at" in log
    assert "Traceback" not in log
