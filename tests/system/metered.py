"""Three gateways in a line, with TLS and logs that grow. The first dials out over a shaped link."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cednode.daemon.storage.exporting import export_model
from cednode.job import load_job
from tests.logs import FEATURES, HEADER, SITES, append, as_lines, predictions, readings
from tests.support import cednode

WINDOW = 2000


class Use(NamedTuple):
    """Of a process, since its start."""

    processor: float
    written: int
    memory: int


def use_of(process):
    folder = Path(f"/proc/{process.pid}")
    ticks = (folder / "stat").read_text().rpartition(") ")[2].split()[11:13]
    return Use(
        sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK"),
        int((folder / "io").read_text().split("write_bytes:")[1].split()[0]),
        1024 * int((folder / "status").read_text().split("VmRSS:")[1].split()[0]),
    )


class Metered:
    def __init__(self, cluster, hosts, edge, **keys):
        self.cluster, self.hosts, self.nodes = cluster, hosts, {}
        self.rng = np.random.default_rng(0)
        self.truth = self.rng.normal(size=FEATURES)
        hosts.limit(0, "256kbit", "1s")
        listening = {
            f"n{rank}": {"address": f"host-{rank}:7001", "listen": "0.0.0.0:7001"}
            for rank in (1, 2)
        }
        edges = [{"between": ["n0", "n1"], "budget": edge}, ["n1", "n2"]]
        logs = {"data": "logs/{node}/*.csv", "follow": True, "window": WINDOW}
        job = cluster.job(
            topology={"nodes": {"n0": {}} | listening, "edges": edges},
            problem={"kind": "logistic"} | logs,
            pace="own",
            duration="forever",
            rounds=None,
            compression=None,
            **{"tls": "certs"} | keys,
        )
        cednode("certs", job)
        self.add_rows(WINDOW)

    def start(self, rank):
        if earlier := self.nodes.get(rank):
            earlier.kill()
            earlier.wait()
        quiet = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
        self.nodes[rank] = self.cluster.run(f"n{rank}", prefix=self.hosts.inside(rank), env=quiet)

    def add_rows(self, count):
        for rank in range(3):
            lines = as_lines(*readings(self.rng, count, self.truth, centre=(rank - 1) / 2))
            append(self.cluster.folder / f"logs/n{rank}/day.csv", lines, HEADER)

    def uses(self):
        for node in self.nodes.values():
            assert node.poll() is None, node.output
        return [use_of(self.nodes[rank]) for rank in sorted(self.nodes)]

    def agreement(self, rank):
        """How often the model of that node's checkpoint gives the likelier label."""
        folder = self.cluster.folder
        export_model(
            load_job(self.cluster.job_file), f"n{rank}", self.cluster.out, folder / "x.npz"
        )
        features, sites, _ = readings(self.rng, 2000, self.truth)
        likelier = features @ self.truth + [SITES[site] for site in sites] > 0
        (folder / "x.csv").write_text(HEADER + as_lines(features, sites, likelier))
        with np.load(folder / "x.npz") as model:
            return np.mean((predictions(model, folder / "x.csv") == "alarm") == likelier)
