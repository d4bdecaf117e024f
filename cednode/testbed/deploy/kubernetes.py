"""Manifests: for each node a Job, with a Service as its stable name, a volume and a Secret."""

from base64 import b64encode
from typing import Any

from cednode.testbed.deploy.bundle import (
    METRICS_PORT,
    PORT,
    Bundles,
    Files,
    host_names,
    in_containers,
)
from cednode.testbed.deploy.output import dump, image_context, under

NEXT = (
    "Build image/, push it as {image}, and run `kubectl apply -f nodes/` in a namespace of its own."
)

# `kubectl apply` copies an object into an annotation of at most 256 KiB, in base64.
_MOST_IN_A_SECRET = 150_000
_COPIED = "/state/.files"

_COPY_SCRIPT = """\
#!/bin/sh
# The data is too large for Secrets. Each node waits until this has copied it to its volume.
set -eu
cd "$(dirname "$0")/nodes"
for folder in */; do
  pod=$(kubectl get pods -l "app.kubernetes.io/instance=${{folder%/}}" -o name | head -n 1)
  tar cf - -C "$folder" . | kubectl exec -i "$pod" -c await-data -- \\
    sh -c 'mkdir -p {copied} && tar xf - -C {copied} && touch {copied}/ready'
done
"""

Object = dict[str, Any]


def kubernetes_files(bundles: Bundles, image: str) -> Files:
    topology = in_containers(bundles.job.topology)
    sizes = [sum(map(len, files.values())) for files in bundles.data.values()]
    inline = max(sizes) + sum(map(len, bundles.settings(topology).values())) <= _MOST_IN_A_SECRET
    settings = bundles.settings(topology, "" if inline else f"{_COPIED}/")
    files = image_context()
    if not inline:
        files["copy-data.sh"] = _COPY_SCRIPT.format(copied=_COPIED).encode()
    for (node, name), size in zip(host_names(topology).items(), sizes, strict=True):
        secret = settings | bundles.keys(node) | (bundles.data[node] if inline else {})
        files[f"nodes/{name}.yaml"] = dump(*_objects(node, name, image, secret, size, inline))
        files |= {} if inline else under(f"nodes/{name}", bundles.data[node])
    return files


def _objects(
    node: str, name: str, image: str, secret: Files, data_bytes: int, inline: bool
) -> list[Object]:
    def labels() -> Object:
        return {"app.kubernetes.io/name": "cednode", "app.kubernetes.io/instance": name}

    def named(version: str, kind: str, **body: Any) -> Object:
        return {
            "apiVersion": version,
            "kind": kind,
            "metadata": {"name": name, "labels": labels()},
            **body,
        }

    keys = {f"file-{number}": path for number, path in enumerate(secret)}
    items = [{"key": key, "path": path} for key, path in keys.items()]
    pod = {
        "restartPolicy": "Never",
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "terminationGracePeriodSeconds": 60,
        "securityContext": {
            "runAsNonRoot": True,
            "runAsUser": 10001,
            "fsGroup": 10001,
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "initContainers": [] if inline else [_awaiting_data(image)],
        "containers": [_daemon(node, image)],
        "volumes": [
            {"name": "job", "secret": {"secretName": name, "defaultMode": 0o440, "items": items}},
            {"name": "state", "persistentVolumeClaim": {"claimName": name}},
        ],
    }
    scraped = {"prometheus.io/scrape": "true", "prometheus.io/port": str(METRICS_PORT)}
    job = {
        "backoffLimit": 100,
        # Bad input and divergence would only happen again.
        "podFailurePolicy": {
            "rules": [{"action": "FailJob", "onExitCodes": {"operator": "In", "values": [2, 3]}}]
        },
        "template": {"metadata": {"labels": labels(), "annotations": scraped}, "spec": pod},
    }
    ports = [{"name": "grpc", "port": PORT}, {"name": "metrics", "port": METRICS_PORT}]
    storage = {"requests": {"storage": f"{2 + (data_bytes >> 30)}Gi"}}
    return [
        named(
            "v1",
            "Secret",
            data={key: b64encode(secret[path]).decode() for key, path in keys.items()},
        ),
        named(
            "v1",
            "PersistentVolumeClaim",
            spec={"accessModes": ["ReadWriteOnce"], "resources": storage},
        ),
        named(
            "v1",
            "Service",
            spec={"selector": labels(), "ports": ports, "publishNotReadyAddresses": True},
        ),
        named("batch/v1", "Job", spec=job),
    ]


def _daemon(node: str, image: str) -> Object:
    # The kubelet's gRPC probe has no client certificate, so the probes ask in other ways.
    status = ["python3", "-m", "cednode", "status", "/job/job.yaml", f"--node={node}"]
    return _container("cednode", image) | {
        "args": ["run", "/job/job.yaml", f"--node={node}", "--out=/state"],
        "ports": [{"containerPort": PORT}, {"containerPort": METRICS_PORT}],
        "startupProbe": {"tcpSocket": {"port": PORT}, "periodSeconds": 2, "failureThreshold": 150},
        "readinessProbe": {"exec": {"command": status}, "periodSeconds": 30, "timeoutSeconds": 15},
        "livenessProbe": {
            "httpGet": {"path": "/metrics", "port": METRICS_PORT},
            "timeoutSeconds": 10,
            "failureThreshold": 6,
        },
    }


def _awaiting_data(image: str) -> Object:
    script = f"until [ -e {_COPIED}/ready ]; do sleep 1; done"
    return _container("await-data", image) | {"command": ["sh", "-c", script]}


def _container(name: str, image: str) -> Object:
    return {
        "name": name,
        "image": image,
        "securityContext": {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        },
        "volumeMounts": [
            {"name": "job", "mountPath": "/job", "readOnly": True},
            {"name": "state", "mountPath": "/state"},
        ],
    }
