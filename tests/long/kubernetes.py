"""A real Kubernetes API server and its controllers, on loopback. With no kubelet, no pod runs."""

import json
import os
import secrets
import subprocess
import sys
from pathlib import Path

import yaml

from cednode.testbed.certs import make_certificates
from tests.cluster import wait_for

PROGRAMS = ("etcd", "kube-apiserver", "kube-controller-manager", "kubectl")

_CONTROLLERS = (
    "deployment,replicaset,job,garbagecollector,serviceaccount,persistentvolume-binder,"
    "pvc-protection"
)


class ControlPlane:
    def __init__(self, cluster):
        self._folder = folder = cluster.folder
        clients, peers = (f"http://127.0.0.1:{port}" for port in cluster.ports[:2])
        self._server, self._token = f"https://127.0.0.1:{cluster.ports[2]}", secrets.token_hex(16)
        (folder / "users.csv").write_text(f"{self._token},tester,tester,system:masters\n")
        make_certificates(folder / "keys", ["accounts"], days=1)
        self.use("default")
        cluster.spawn(
            "etcd",
            f"--data-dir={folder}/etcd",
            f"--listen-client-urls={clients}",
            f"--advertise-client-urls={clients}",
            f"--listen-peer-urls={peers}",
            f"--initial-advertise-peer-urls={peers}",
            f"--initial-cluster=default={peers}",
            env=self._environment,
        )
        server = cluster.spawn(
            "kube-apiserver",
            f"--etcd-servers={clients}",
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",  # it would refuse that address
            f"--secure-port={cluster.ports[2]}",
            f"--cert-dir={folder}/served",
            f"--token-auth-file={folder}/users.csv",
            "--authorization-mode=RBAC",
            "--service-cluster-ip-range=10.96.0.0/24",
            f"--service-account-issuer={self._server}",
            f"--service-account-key-file={folder}/keys/nodes/accounts.crt",
            f"--service-account-signing-key-file={folder}/keys/nodes/accounts.key",
            env=self._environment,
        )
        wait_for(
            lambda: (
                server.poll() is not None
                or not self.attempt("kubectl get --raw /readyz").returncode
            )
        )
        assert server.poll() is None, server.output
        cluster.spawn(
            "kube-controller-manager",
            f"--kubeconfig={folder}/kubeconfig",
            f"--controllers={_CONTROLLERS}",
            "--leader-elect=false",
            "--secure-port=0",
            env=self._environment,
        )

    @property
    def _environment(self):
        """It knows of no other cluster, and of no proxy."""
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        own = {"PATH": path, "HOME": str(self._folder), "KUBECONFIG": f"{self._folder}/kubeconfig"}
        return own | {key: os.environ[key] for key in {"PYTHONPATH"} & os.environ.keys()}

    def use(self, namespace):
        server = {"server": self._server, "certificate-authority": "served/apiserver.crt"}
        context = {"cluster": "own", "user": "own", "namespace": namespace}
        configuration = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "own", "cluster": server}],
            "users": [{"name": "own", "user": {"token": self._token}}],
            "contexts": [{"name": "own", "context": context}],
            "current-context": "own",
        }
        (self._folder / "kubeconfig").write_text(yaml.safe_dump(configuration))

    def attempt(self, commands, **options):
        options |= {"env": self._environment, "capture_output": True, "text": True}
        return subprocess.run(["sh", "-ec", commands], timeout=300, **options)

    def run(self, commands, **options):
        result = self.attempt(commands, **options)
        assert result.returncode == 0, f"{commands}\n{result.stdout}{result.stderr}"
        assert "Warning" not in result.stderr, result.stderr
        return result.stdout

    def create(self, kind, name, labels=None, **body):
        metadata = {"name": name, "labels": labels or {}}
        content = {"apiVersion": "v1", "kind": kind, "metadata": metadata, **body}
        self.run("kubectl create -f -", input=json.dumps(content))

    def get(self, kind):
        return json.loads(self.run(f"kubectl get {kind} -o json"))["items"]
