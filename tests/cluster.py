"""Real cednode processes for a test, on ports of their own."""

import asyncio
import http.client
import itertools
import os
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from cednode.daemon.node import open_node
from cednode.daemon.training import train
from tests.support import write_job

SLOWNESS = int(os.environ.get("CEDNODE_TEST_SLOWNESS", "1"))  # of an emulated processor

_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
_BLOCKS = itertools.cycle(range(12000 + _WORKER % 4 * 5000, 17000 + _WORKER % 4 * 5000, 100))


def free_ports():
    """A hundred consecutive ports that nothing listens on."""
    while True:
        ports = range(first := next(_BLOCKS), first + 100)
        with suppress(OSError):
            for port in ports:
                socket.create_server(("127.0.0.1", port)).close()
            return ports


def wait_for(condition, timeout=90 * SLOWNESS):
    """Returns the first true value. The timeout only keeps a broken test from hanging."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return value


def children_of(pid):
    found = []
    for task in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            found += map(int, task.read_text().split())
    return found


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


def peak_memory(pid):
    """In bytes; 0 once it has exited. getrusage would count the parent that forked it."""
    with suppress(OSError, IndexError):
        return 1024 * int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0])
    return 0


async def train_in_this_process(job, out, return_exceptions=False):
    """Real gRPC between the nodes, without the second that each process takes to start."""

    async def run(name):
        async with open_node(job, name, out) as node:
            await train(node)

    return await asyncio.gather(*map(run, job.graph.nodes), return_exceptions=return_exceptions)


class Process(subprocess.Popen):
    def __init__(self, command, log, **options):
        self.log = log
        with log.open("w") as file:
            super().__init__(command, stdout=file, stderr=file, stdin=subprocess.DEVNULL, **options)

    @property
    def output(self):
        return self.log.read_text()

    def ends_with(self, code, timeout=120 * SLOWNESS):
        assert self.wait(timeout) == code, self.output
        assert "Traceback" not in self.output, self.output
        return self.output


class Cluster:
    def __init__(self, folder):
        self.folder = folder
        self.out = folder / "out"
        self.ports = free_ports()
        self.job_file = folder / "job.yaml"
        self._processes = []

    def job(self, graph="line", nodes=3, name="job.yaml", **changes):
        ports = {"port": self.ports[0], "metrics_port": self.ports[50]}
        topology = {"graph": graph, "nodes": nodes, **ports}
        return write_job(self.folder, name, **{"topology": topology} | changes)

    def spawn(self, *command, **options):
        log = self.folder / f"process-{len(self._processes)}.log"
        self._processes.append(Process(list(map(str, command)), log, **options))
        return self._processes[-1]

    def start(self, *arguments, prefix=(), **options):
        return self.spawn(*prefix, sys.executable, "-m", "cednode", *arguments, **options)

    def run(self, node, job=None, **options):
        return self.start("run", job or self.job_file, "--node", node, "--out", self.out, **options)

    def run_all(self, count):
        return [self.run(f"n{rank}") for rank in range(count)]

    def launch(self, *arguments, **options):
        return self.start("launch", self.job_file, "--out", self.out, *arguments, **options)

    def metrics(self, rank):
        """The samples of one node by name, or by name and peer. Empty if it does not answer."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(
                f"http://127.0.0.1:{self.ports[50 + rank]}/metrics", timeout=10
            ) as page:
                text = page.read().decode()
        except (OSError, http.client.HTTPException):
            return {}
        return {
            (sample.name, sample.labels["peer"])
            if "peer" in sample.labels
            else sample.name: sample.value
            for family in text_string_to_metric_families(text)
            for sample in family.samples
        }

    def round(self, rank=0):
        return int(self.metrics(rank).get("cednode_round", -1))

    def reach(self, round, rank=0):
        wait_for(lambda: self.round(rank) >= round)

    def close(self):
        for process in self._processes:
            process.kill()
            process.wait()
