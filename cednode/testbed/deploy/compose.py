"""A Compose testbed: a container for each node, with Prometheus and Grafana."""

from hashlib import sha256
from typing import Any

from cednode.testbed.deploy.bundle import (
    METRICS_PORT,
    Bundles,
    Files,
    host_names,
    in_containers,
    script_environment,
)
from cednode.testbed.deploy.output import ASSETS, dump, image_context, monitoring, under

NEXT = (
    "Start it with `docker compose up` in that folder. The dashboard is at http://localhost:3000."
)

_BUILD = {"context": "image", "args": {"BASE_IMAGE": "${BASE_IMAGE:-python:3.12-slim}"}}


def compose_files(bundles: Bundles, image: str | None) -> Files:
    topology = in_containers(bundles.job.topology)
    names = host_names(topology)
    context = {} if image else image_context(bundles.requirements)
    source: dict[str, Any] = (
        {"image": image.replace("$", "$$")}
        if image
        else {"image": _tag(context), "pull_policy": "never"}
    )
    services = {name: source | _service(bundles, node, name) for node, name in names.items()}
    if not image:  # one builds for all; docker-compose 1.29 needs that to be the first
        next(iter(services.values()))["build"] = _BUILD
    for name in ("prometheus", "grafana"):
        services[name] = {"extends": {"file": "monitoring/services.yml", "service": name}}
    volumes: dict[str, Any] = {name: {} for name in (*names.values(), "prometheus")}
    files = {
        "docker-compose.yml": dump({"services": services, "volumes": volumes}),
        "monitoring/services.yml": (ASSETS / "monitoring.yml").read_bytes(),
        **monitoring({node: f"{name}:{METRICS_PORT}" for node, name in names.items()}),
        **context,
    }
    for node, name in names.items():
        files |= under(f"nodes/{name}", bundles.whole(node, topology))
    return files


def _tag(context: Files) -> str:
    """It follows the contents, so that no testbed runs on an image that was made for another."""
    return f"cednode-node:{sha256(repr(context).encode()).hexdigest()[:12]}"


def _service(bundles: Bundles, node: str, name: str) -> dict[str, Any]:
    status = ["python3", "-m", "cednode", "status", "/job/job.yaml", f"--node={node}"]
    arguments = bundles.arguments(node, "/job", "/state")
    environment = script_environment("/state") | {"OMP_NUM_THREADS": str(bundles.job.threads)}
    for_script = {"environment": environment, "tmpfs": ["/tmp"], "shm_size": "1gb"}
    return {
        # Docker's own restarts could not tell a crash from bad input.
        "command": ["keep", *(each.replace("$", "$$") for each in arguments)],
        "volumes": [f"./nodes/{name}:/job:ro", f"{name}:/state"],
        "stop_grace_period": "1m",
        "read_only": True,
        "cap_drop": ["ALL"],
        "healthcheck": {"test": ["CMD", *status], "interval": "20s", "timeout": "15s"},
        **(for_script if bundles.script else {}),
    }
