"""Compose projects for a test."""

import json
import os
import subprocess
import time
import urllib.parse
import urllib.request
from contextlib import suppress

import yaml

from tests.cluster import wait_for
from tests.system.hosts import shell
from tests.system.images import BASE, PROMETHEUS

BUILT = set()  # the nodes' images; they stay until the last test, which so need not build its own


class Project:
    """A Compose project, without Grafana, whose image cannot be made from Debian's packages."""

    def __init__(self, folder, port):
        self.folder, self.port, self.name = folder, port, f"cednodetest{os.getpid()}"
        has_v2 = not subprocess.run(
            ["docker", "compose", "version"], capture_output=True
        ).returncode
        self._program = "docker compose" if has_v2 else "docker-compose"

    def __enter__(self):
        self.nodes = sorted(
            s for s in self.compose("config --services").split() if s.startswith("node")
        )
        try:
            self.compose(f"up --detach --build prometheus {' '.join(self.nodes)}")
        except BaseException:
            self.__exit__(None)
            raise
        return self

    def __exit__(self, failure, *_):
        if failure:
            print(self.compose("logs --no-color --tail 40"))
        BUILT.add(yaml.safe_load(self.compose("config"))["services"][self.nodes[0]]["image"])
        self.compose("down --volumes --timeout 1")

    def compose(self, arguments):
        settings = {
            "BASE_IMAGE": BASE,
            "PROMETHEUS_IMAGE": PROMETHEUS,
            "PROMETHEUS_PORT": str(self.port),
        }
        return shell(
            f"{self._program} -p {self.name} {arguments}",
            cwd=self.folder,
            env=os.environ | settings,
        )

    def container(self, service):
        labels = {"project": self.name, "service": service}
        filters = " ".join(
            f"-f label=com.docker.compose.{key}={value}" for key, value in labels.items()
        )
        return shell(f"docker ps --all --quiet {filters}").strip()

    def inspect(self, service):
        return json.loads(shell(f"docker inspect {self.container(service)}"))[0]

    def query(self, expression):
        url = f"http://127.0.0.1:{self.port}/api/v1/query?query={urllib.parse.quote(expression)}"
        time.sleep(0.3)
        with (
            suppress(OSError),
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as reply,
        ):
            return json.load(reply)["data"]["result"]
        return []

    def disturb(self):
        """Kills one node and cuts another off."""
        wait_for(lambda: len(self.query("cednode_round > 20")) == len(self.nodes))
        isolated = self.container(self.nodes[2])
        self.compose(f"kill {self.nodes[1]}")
        self.compose(f"start {self.nodes[1]}")
        shell(f"docker network disconnect {self.name}_default {isolated}")
        time.sleep(10)
        shell(f"docker network connect --alias {self.nodes[2]} {self.name}_default {isolated}")

    def collect(self, out):
        containers = list(map(self.container, self.nodes))
        assert set(shell(f"timeout 400 docker wait {' '.join(containers)}").split()) == {"0"}
        for container in containers:
            shell(f"docker cp {container}:/state/. {out}")
