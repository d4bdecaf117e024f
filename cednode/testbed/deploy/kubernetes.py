"""Manifests: for each node a Job or a Deployment, a Service as its name, a volume and a Secret."""

import math
from base64 import b64encode
from hashlib import sha256
from typing import Any

from cednode.daemon.watching.metrics_server import HEALTH_PATH
from cednode.job.job import MAX_ROUNDS
from cednode.job.topology import Host
from cednode.testbed.deploy import kubectl
from cednode.testbed.deploy.bundle import Bundles, Files, host_names, script_environment
from cednode.testbed.deploy.code import is_program
from cednode.testbed.deploy.containers import METRICS_PORT, in_containers, status_command
from cednode.testbed.deploy.output import Deployment, dump, image_context, under
from cednode.testbed.deploy.tokens import describe_service

_NEXT = (
    "Build image/, push it as {image}, and run `kubectl apply -f nodes/` in a namespace of its "
    "own. Afterwards, fetch-results.sh gets the models."
)

# `kubectl apply` copies an object into an annotation of at most 256 KiB, in base64.
_MOST_IN_A_SECRET = 150_000

_POD = {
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


def for_kubernetes(bundles: Bundles, image: str) -> Deployment:
    topology, logs = in_containers(bundles), bundles.logs.in_container()
    largest = max(map(_size, bundles.data.values()))
    inline = largest + _size(bundles.settings(topology, logs)) <= _MOST_IN_A_SECRET
    settings = bundles.settings(topology, logs, "" if inline else f"{kubectl.COPIED}/")
    files, notes, advice = image_context(bundles.requirements), [], _NEXT.format(image=image)
    names, is_endless = host_names(topology), _is_endless(bundles)
    for node, name in names.items():
        host, data = topology.hosts[node], bundles.data[node]
        secret = settings | bundles.keys(node, topology) | (data if inline else {})
        main = _node(bundles, node, host, image, "" if inline else kubectl.COPIED)
        pod = _pod(name, main, secret, [] if inline else [_awaiting(data, image)])
        claims = [_mount_logs(pod, place, name) for place in bundles.logs.mounts(node)]
        files[f"nodes/{name}.yaml"] = dump(
            _secret(name, secret),
            _claim(name, name, 2 + (_size(data) >> 30)),
            _service(name, host),
            _deployment(name, pod) if is_endless else _job(name, pod),
        )
        files |= {f"claims/{name}.yaml": dump(*claims)} if claims else {}
        files |= {} if is_endless else {f"fetch/{name}.yaml": dump(_fetching_pod(name, image))}
        files |= {} if inline else under(f"nodes/{name}", data)
        notes += [describe_service(node, f"{name}:{host.serve.port}", host)] if host.serve else []
    fetch = kubectl.fetch_live_models(names) if is_endless else kubectl.FETCH_RESULTS
    files["fetch-results.sh"] = fetch
    if logs:
        advice += "\nThe nodes follow the volumes in claims/: apply it, and write to those."
    if not inline:
        files["copy-data.sh"] = kubectl.COPY_DATA
        advice += "\nOnce the pods have started, run copy-data.sh."
    return Deployment(files, notes, advice)


def _is_endless(bundles: Bundles) -> bool:
    """A Deployment would start a finished node again and again. A script ends when it likes."""
    job = bundles.job
    has_limit = bundles.script or job.tolerance or job.rounds < MAX_ROUNDS
    return job.duration == math.inf and not has_limit


def _job(name: str, pod: Object) -> Object:
    spec = {
        "backoffLimit": 100,
        # Bad input and divergence would only happen again.
        "podFailurePolicy": {
            "rules": [{"action": "FailJob", "onExitCodes": {"operator": "In", "values": [2, 3]}}]
        },
        "template": pod | {"spec": pod["spec"] | {"restartPolicy": "Never"}},
    }
    return _named("batch/v1", "Job", name, spec=spec)


def _deployment(name: str, pod: Object) -> Object:
    spec = {
        "replicas": 1,
        "strategy": {"type": "Recreate"},  # the old pod saves, and lets go of the volume, first
        "selector": {"matchLabels": _labels(name)},
        "template": pod,
    }
    return _named("apps/v1", "Deployment", name, spec=spec)


def _secret(name: str, files: Files) -> Object:
    data = {f"file-{n}": b64encode(content).decode() for n, content in enumerate(files.values())}
    return _named("v1", "Secret", name, data=data)


def _claim(name: str, owner: str, gibibytes: int) -> Object:
    storage = {"requests": {"storage": f"{gibibytes}Gi"}}
    spec = {"accessModes": ["ReadWriteOnce"], "resources": storage}
    metadata = {"name": name, "labels": _labels(owner)}
    return _named("v1", "PersistentVolumeClaim", name, spec=spec, metadata=metadata)


def _service(name: str, host: Host) -> Object:
    ports = [{"name": use, "port": port} for use, port in _ports(host).items()]
    spec = {"selector": _labels(name), "ports": ports, "publishNotReadyAddresses": True}
    return _named("v1", "Service", name, spec=spec)


def _ports(host: Host) -> dict[str, int]:
    uses = {"grpc": host.listen, "metrics": host.metrics, "predict": host.serve}
    return {use: address.port for use, address in uses.items() if address}


def _pod(name: str, main: Object, secret: Files, before: list[Object]) -> Object:
    items = [
        {"key": f"file-{n}", "path": path, **({"mode": 0o550} if is_program(content) else {})}
        for n, (path, content) in enumerate(secret.items())
    ]
    annotations = {
        "prometheus.io/scrape": "true",
        "prometheus.io/port": str(METRICS_PORT),
        # A changed Secret alone would restart nothing.
        "checksum/files": _digest(secret),
    }
    spec = {
        **_POD,
        "terminationGracePeriodSeconds": 60,
        "initContainers": before,
        "containers": [main],
        "volumes": [
            {"name": "job", "secret": {"secretName": name, "defaultMode": 0o440, "items": items}},
            {"name": "state", "persistentVolumeClaim": {"claimName": name}},
            {"name": "tmp", "emptyDir": {}},
            {"name": "shm", "emptyDir": {"medium": "Memory"}},
        ],
    }
    return {"metadata": {"labels": _labels(name), "annotations": annotations}, "spec": spec}


def _mount_logs(pod: Object, place: str, name: str) -> Object:
    """Returns the claim. Read-only, it is also spared the change of group that fsGroup makes."""
    volume, spec = f"logs-{place.rpartition('/')[2]}", pod["spec"]
    source = {"claimName": f"{volume}-{name}", "readOnly": True}
    spec["volumes"].append({"name": volume, "persistentVolumeClaim": source})
    mount = {"name": volume, "mountPath": place, "readOnly": True}
    spec["containers"][0]["volumeMounts"].append(mount)
    return _claim(f"{volume}-{name}", name, 10)


def _node(bundles: Bundles, node: str, host: Host, image: str, script_folder: str) -> Object:
    arguments = bundles.arguments(node, "/job", "/state", script_folder)
    # The kubelet's gRPC probe has no client certificate, so the probes ask in other ways.
    status = status_command(bundles.job, node, host)
    ready = {"exec": {"command": status}} if status else _asking_health()
    container: Object = _container("cednode", image) | {
        # Between two pods or containers lie up to six minutes, in which neighbors would give up.
        "args": ["keep", "--restarts=1000", *(each.replace("$", "$$") for each in arguments)],
        "ports": [{"containerPort": port} for port in _ports(host).values()],
        "readinessProbe": ready | {"periodSeconds": 30, "timeoutSeconds": 15},
    }
    if share := bundles.job.budget_of(node).cpu:  # no limit: that would also hold up its answers
        container["resources"] = {"requests": {"cpu": f"{round(1000 * share)}m"}}
    if bundles.script:  # it may work for any time before and after the run, when no port is open
        container["volumeMounts"] += [
            {"name": "tmp", "mountPath": "/tmp"},
            {"name": "shm", "mountPath": "/dev/shm"},
        ]
        variables = script_environment("/state").items()
        return container | {"env": [{"name": name, "value": value} for name, value in variables]}
    return container | {
        "startupProbe": _asking_health() | {"periodSeconds": 2, "failureThreshold": 150},
        "livenessProbe": _asking_health() | {"timeoutSeconds": 10, "failureThreshold": 6},
    }


def _asking_health() -> Object:
    return {"httpGet": {"path": HEALTH_PATH, "port": METRICS_PORT}}


def _fetching_pod(name: str, image: str) -> Object:
    container = _container("fetch", image) | {
        "command": ["sleep", "3600"],
        "volumeMounts": [{"name": "state", "mountPath": "/state", "readOnly": True}],
    }
    spec = {
        **_POD,
        "terminationGracePeriodSeconds": 0,
        "restartPolicy": "Never",
        "containers": [container],
        "volumes": [{"name": "state", "persistentVolumeClaim": {"claimName": name}}],
    }
    return {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": f"{name}-fetch"}, "spec": spec}


def _awaiting(data: Files, image: str) -> Object:
    return _container("await-data", image) | {
        "command": ["sh", "-c", f"until [ -e {kubectl.READY} ]; do sleep 1; done"],
        "env": [{"name": "DIGEST", "value": _digest(data)}],
    }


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


def _named(version: str, kind: str, name: str, **body: Any) -> Object:
    metadata = {"name": name, "labels": _labels(name)}
    return {"apiVersion": version, "kind": kind, "metadata": metadata, **body}


def _labels(name: str) -> Object:
    return {"app.kubernetes.io/name": "cednode", "app.kubernetes.io/instance": name}


def _size(files: Files) -> int:
    return sum(map(len, files.values()))


def _digest(files: Files) -> str:
    parts = [(path, sha256(content).digest()) for path, content in files.items()]
    return sha256(repr(parts).encode()).hexdigest()[:16]
