"""Manifests: for each node a Job, with a Service as its stable name, a volume and a Secret."""

from base64 import b64encode
from typing import Any

from cednode.daemon.watching.metrics_server import HEALTH_PATH
from cednode.testbed.deploy.bundle import (
    METRICS_PORT,
    PORT,
    Bundles,
    Files,
    host_names,
    in_containers,
    script_environment,
)
from cednode.testbed.deploy.code import is_program
from cednode.testbed.deploy.output import dump, image_context, under

NEXT = (
    "Build image/, push it as {image}, and run `kubectl apply -f nodes/` in a namespace of its "
    "own. Afterwards, fetch-results.sh gets the models."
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

_FETCH_SCRIPT = """\
#!/bin/sh
# A pod that has finished cannot be entered, so another one mounts each node's volume.
set -eu
out=${1:-results}
mkdir -p "$out"
for manifest in "$(dirname "$0")"/fetch/*.yaml; do
  pod=$(kubectl apply -f "$manifest" -o name)
  kubectl wait --for=condition=Ready --timeout=10m "$pod"
  kubectl exec "$pod" -- tar cf - -C /state --exclude=.files --exclude=lost+found . > "$out/.tar"
  kubectl delete "$pod"
  tar xf "$out/.tar" -C "$out"
  rm "$out/.tar"
done
"""

_POD = {
    "restartPolicy": "Never",
    "automountServiceAccountToken": False,
    "enableServiceLinks": False,
    "securityContext": {
        "runAsNonRoot": True,
        "runAsUser": 10001,
        "fsGroup": 10001,
        "seccompProfile": {"type": "RuntimeDefault"},
    },
}

Object = dict[str, Any]


def kubernetes_files(bundles: Bundles, image: str) -> Files:
    topology = in_containers(bundles.job.topology)
    sizes = [sum(map(len, files.values())) for files in bundles.data.values()]
    inline = max(sizes) + sum(map(len, bundles.settings(topology).values())) <= _MOST_IN_A_SECRET
    settings = bundles.settings(topology, "" if inline else f"{_COPIED}/")
    files = image_context(bundles.requirements) | {"fetch-results.sh": _FETCH_SCRIPT.encode()}
    if not inline:
        files["copy-data.sh"] = _COPY_SCRIPT.format(copied=_COPIED).encode()
    for (node, name), size in zip(host_names(topology).items(), sizes, strict=True):
        secret = settings | bundles.keys(node) | (bundles.data[node] if inline else {})
        arguments = bundles.arguments(node, "/job", "/state", "" if inline else _COPIED)
        main = _node(node, image, arguments, bool(bundles.script))
        files[f"nodes/{name}.yaml"] = dump(*_objects(name, image, main, secret, size, inline))
        files[f"fetch/{name}.yaml"] = dump(_fetching_pod(name, image))
        files |= {} if inline else under(f"nodes/{name}", bundles.data[node])
    return files


def _objects(
    name: str, image: str, main: Object, secret: Files, data_bytes: int, inline: bool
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
    items = [
        {"key": key, "path": path, **({"mode": 0o550} if is_program(secret[path]) else {})}
        for key, path in keys.items()
    ]
    pod = {
        **_POD,
        "terminationGracePeriodSeconds": 60,
        "initContainers": [] if inline else [_awaiting_data(image)],
        "containers": [main],
        "volumes": [
            {"name": "job", "secret": {"secretName": name, "defaultMode": 0o440, "items": items}},
            {"name": "state", "persistentVolumeClaim": {"claimName": name}},
            {"name": "tmp", "emptyDir": {}},
            {"name": "shm", "emptyDir": {"medium": "Memory"}},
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


def _node(node: str, image: str, arguments: list[str], is_script: bool) -> Object:
    # The kubelet's gRPC probe has no client certificate, so the probes ask in other ways.
    status = ["python3", "-m", "cednode", "status", "/job/job.yaml", f"--node={node}"]
    container: Object = _container("cednode", image) | {
        # A Job waits for up to six minutes between its pods, in which neighbors would give up.
        "args": ["keep", "--restarts=1000", *(each.replace("$", "$$") for each in arguments)],
        "ports": [{"containerPort": PORT}, {"containerPort": METRICS_PORT}],
        "readinessProbe": {"exec": {"command": status}, "periodSeconds": 30, "timeoutSeconds": 15},
    }
    if is_script:  # it may work for any time before and after the run, when no port is open
        container["volumeMounts"] += [
            {"name": "tmp", "mountPath": "/tmp"},
            {"name": "shm", "mountPath": "/dev/shm"},
        ]
        variables = script_environment("/state").items()
        return container | {"env": [{"name": name, "value": value} for name, value in variables]}
    return container | {
        "startupProbe": {"tcpSocket": {"port": PORT}, "periodSeconds": 2, "failureThreshold": 150},
        "livenessProbe": {
            "httpGet": {"path": HEALTH_PATH, "port": METRICS_PORT},
            "timeoutSeconds": 10,
            "failureThreshold": 6,
        },
    }


def _fetching_pod(name: str, image: str) -> Object:
    container = _container("fetch", image) | {
        "command": ["sleep", "3600"],
        "volumeMounts": [{"name": "state", "mountPath": "/state", "readOnly": True}],
    }
    spec = {
        **_POD,
        "terminationGracePeriodSeconds": 0,
        "containers": [container],
        "volumes": [{"name": "state", "persistentVolumeClaim": {"claimName": name}}],
    }
    return {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": f"{name}-fetch"}, "spec": spec}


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
