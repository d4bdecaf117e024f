"""A fleet of real nodes on least squares that runs without end, and may change."""

from contextlib import suppress

import numpy as np

from cednode.daemon.storage.exporting import export_model
from cednode.errors import BadInput
from cednode.job import load_job
from cednode.testbed.certs import Authority
from tests.cluster import wait_for
from tests.support import cednode, write_job


def sign(key, content):
    return Authority(None, key).sign(content)


class Gateways:
    """Each node's rows have an optimum of their own. Those in `hidden` have no address."""

    def __init__(self, cluster, edges, hidden=(), **changes):
        self.cluster, self.folder = cluster, cluster.folder
        self.founders = sorted({node for edge in edges for node in edge})
        self.rows, self.files, self.running = {}, {}, {}
        nodes = {
            node: {} if node in hidden else {"address": f"127.0.0.1:{cluster.ports[rank]}"}
            for rank, node in enumerate(self.founders)
        }
        self.keys = {
            "topology": {"nodes": nodes, "edges": list(map(list, edges))},
            "problem": {
                "kind": "least-squares",
                "data": "{node}.csv",
                "regularization": 0,
                "batch": "full",
            },
            "pace": "own",
            "duration": "forever",
            "rounds": None,
            "compression": None,
            "checkpoint_every": "200ms",
            "tls": "certs",
        } | changes
        self.job = self.rewrite()
        cednode("certs", self.job)
        for node in self.founders:
            self.write_rows(node)
            self.files[node] = self.job

    def rewrite(self, name="job.yaml", **changes):
        return write_job(self.folder, name, **self.keys | changes)

    def write_rows(self, node):
        rng = np.random.default_rng(list(node.encode()))
        features = rng.normal(size=(40, 3)) + rng.normal(size=3) / 2
        self.rows[node] = np.c_[features, features @ rng.normal(size=3) + rng.normal(size=40)]
        path = self.folder / f"{node}.csv"
        np.savetxt(path, self.rows[node], delimiter=",", header="u,v,w,label", comments="")
        return path

    def start(self, *nodes):
        for node in nodes or self.founders:
            if node in self.founders:
                self.running[node] = self.cluster.run(node, self.files[node])
            else:
                data, out = self.write_rows(node), self.cluster.out
                arguments = self.files[node], "--data", data, "--out", out
                self.running[node] = self.cluster.start("join", *arguments)
        return self.running[node]

    def kill(self, *nodes):
        for node in nodes:
            self.running[node].kill()
            self.running[node].wait()

    def invite(self, node, *via, options=(), expect=0):
        file = self.folder / "device" / f"{node}.invitation"
        neighbors = [word for name in via for word in ("--via", name)]
        arguments = self.job, "--node", node, *neighbors, "--to", file, *options
        result = cednode("invite", *arguments, expect=expect)
        self.files |= {} if expect else {node: file}
        return result

    def revoke(self, node, expect=0):
        return cednode("revoke", self.job, "--node", node, expect=expect)

    def optimum(self, nodes):
        rows = np.concatenate([self.rows[node] for node in nodes])
        return np.linalg.lstsq(np.c_[rows[:, :3], np.ones(len(rows))], rows[:, 3])[0]

    def model(self, node):
        """Of its last checkpoint."""
        with suppress(BadInput):
            export_model(
                load_job(self.files[node]), node, self.cluster.out, self.folder / "now.npz"
            )
            with np.load(self.folder / "now.npz") as model:
                return np.r_[model["coef"], model["intercept"]]
        return np.full(4, np.inf)

    def error(self, nodes):
        return max(np.abs(self.model(node) - self.optimum(nodes)).max() for node in nodes)

    def settle(self, nodes, within=1e-8):
        """Until each of these has the optimum of them all."""

        def is_there():
            for node in nodes:
                assert self.running[node].poll() is None, self.running[node].output
            return self.error(nodes) < within

        wait_for(is_there)
