"""A Compose testbed: a container for each node, with Prometheus and Grafana."""

import logging
import os.path
import stat
from dataclasses import replace
from hashlib import sha256
from itertools import count
from pathlib import Path
from typing import Any

import yaml

from cednode.daemon.links.tls import authority_file
from cednode.daemon.watching.metrics_server import HEALTH_PATH
from cednode.errors import BadInput, listing
from cednode.job import Address, Topology
from cednode.job.topology import Host
from cednode.results.files import reading
from cednode.testbed.deploy.bundle import (
    OPERATORS_JOB,
    Bundles,
    Files,
    can_move_data,
    host_names,
    script_environment,
)
from cednode.testbed.deploy.containers import (
    METRICS_PORT,
    PORT,
    SERVE_PORT,
    in_containers,
    status_command,
)
from cednode.testbed.deploy.output import ASSETS, Deployment, dump, image_context, monitoring, under
from cednode.testbed.deploy.tokens import describe_service

log = logging.getLogger(__name__)

_NEXT = (
    "Start it with `docker compose up` in that folder. The dashboard is at http://localhost:3000."
)
_FILE = "docker-compose.yml"
_BUILD = {"context": "image", "args": {"BASE_IMAGE": "${BASE_IMAGE:-python:3.12-slim}"}}
_MONITORS = {"prometheus": 9090, "grafana": 3000}  # with their ports
_READABLE = 0o022  # a umask: the containers have a user of their own
_ASK_HEALTH = (
    f"from http.client import HTTPConnection as C; c = C('127.0.0.1', {METRICS_PORT}); "
    f"c.request('GET', '{HEALTH_PATH}'); c.getresponse()"
)

Service = dict[str, Any]


class _Testbed:
    """The Compose file, to which nodes are added. Their ports are on this machine's loopback."""

    def __init__(self, bundles: Bundles, project: dict[str, Any]) -> None:
        self._bundles, self._project = bundles, project
        self._services: dict[str, Service] = project["services"]
        self._topology = in_containers(bundles)
        self._files: Files = {}
        self._notes: list[tuple[str, str]] = []

    def add(self, node: str, name: str, image: Service) -> None:
        bundles, host = self._bundles, self._topology.hosts[node]
        self._services[name] = image | _service(bundles, node, name, self._topology)
        self._project["volumes"][name] = {}
        own = bundles.whole(node, self._topology, bundles.logs.in_container())
        self._files |= under(f"nodes/{name}", own)
        if wanted := bundles.job.topology.hosts[node].serve:
            place = self.publish(name, wanted.port, SERVE_PORT)
            self._notes.append(describe_service(node, str(place), host))

    def publish(self, name: str, wanted: int, inner: int) -> Address:
        """Devices may all use one port, so it takes the first from there on that no other has."""
        published = (port for each in self._services.values() for port in each.get("ports", ()))
        taken = {*_MONITORS.values(), *(int(port.split(":")[1]) for port in published)}
        place = Address("127.0.0.1", next(port for port in count(wanted) if port not in taken))
        self._services[name].setdefault("ports", []).append(f"{place}:{inner}")
        return place

    def deployment(self, files: Files, advice: str) -> Deployment:
        _check_logs(self._bundles)
        targets = {
            node: f"{name}:{METRICS_PORT}"
            for name, service in self._services.items()
            if (node := _node_of(service))
        }
        files = files | self._files | monitoring(targets) | {_FILE: dump(self._project)}
        return Deployment(files, self._notes, advice, _READABLE)


def for_compose(bundles: Bundles, image: str | None) -> Deployment:
    services: dict[str, Service] = {}
    testbed = _Testbed(bundles, {"services": services, "volumes": {"prometheus": {}}})
    files = {} if image else image_context(bundles.requirements)
    source = {"image": _literal(image)} if image else {"image": _tag(files), "pull_policy": "never"}
    for node, name in (names := host_names(topology := bundles.job.topology)).items():
        testbed.add(node, name, source)
    if not image:  # one builds for all; docker-compose 1.29 needs that to be the first
        next(iter(services.values()))["build"] = _BUILD
    for name in _MONITORS:
        services[name] = {"extends": {"file": "monitoring/services.yml", "service": name}}
    files["monitoring/services.yml"] = (ASSETS / "monitoring.yml").read_bytes()
    if bundles.is_managed:
        hosts = {}
        for node, host in topology.hosts.items():
            place = host.address and testbed.publish(names[node], host.address.port, PORT)
            hosts[node] = Host(place, place)
        files |= bundles.operators_job(replace(topology, hosts=hosts))
    return testbed.deployment(files, _NEXT)


def add_invited(bundles: Bundles) -> Deployment:
    """To the testbed that runs its job. The other services stay as they are, and so go on."""
    job, out = bundles.job, bundles.out
    assert job.invited
    node, founder = job.invited.node, next(iter(host_names(bundles.founders).values()))
    authority = authority_file(out / "nodes" / founder / "certs")
    known = authority.read_bytes() if authority.is_file() and (out / _FILE).is_file() else b""
    if known != job.invited.credentials.authority:
        raise BadInput(
            f"{job.path} is an invitation, so --out must be the Compose testbed that runs its "
            f"job, which {out} is not; `deploy systemd` runs it on a device"
        )
    if bundles.data_paths("") and not can_move_data(job.invited.problem):
        raise BadInput(
            f"--data: in a testbed, an invited node has rows only if the others have their own; "
            f"if their file was split, invite it with {out / OPERATORS_JOB}"
        )
    with reading(out / _FILE, "deploy the job again with --force"):
        try:
            project = yaml.safe_load((out / _FILE).read_bytes())
        except yaml.YAMLError as error:
            raise ValueError(getattr(error, "problem", "not YAML")) from None
        services, name = project["services"], host_names(job.topology)[node]
        while name in services and _node_of(services[name]) != node:
            name += "-invited"
        services.pop(name, None)
        image = {k: v for k, v in services[founder].items() if k in ("image", "pull_policy")}
        (testbed := _Testbed(bundles, project)).add(node, name, image)
    advice = (
        f"Start it with `docker compose up --detach {name}` in that folder.\n"
        "To see it on the dashboard, run `docker compose restart prometheus`."
    )
    return testbed.deployment({}, advice)


def _tag(context: Files) -> str:
    """It follows the contents, so that no testbed runs on an image that was made for another."""
    return f"cednode-node:{sha256(repr(context).encode()).hexdigest()[:12]}"


def _service(bundles: Bundles, node: str, name: str, topology: Topology) -> Service:
    status = status_command(bundles.job, node, topology.hosts[node])
    environment = script_environment("/state") | {"OMP_NUM_THREADS": str(bundles.job.threads)}
    for_script = {"environment": environment, "shm_size": "1gb"}
    logs = [
        {"type": "bind", "source": _source(folder, bundles.out), "target": place, "read_only": True}
        for place, folder in bundles.logs.mounts(node).items()
    ]
    return {
        # Docker's own restarts could not tell a crash from bad input.
        "command": ["keep", *map(_literal, bundles.arguments(node, "/job", "/state"))],
        "volumes": [f"./nodes/{name}:/job:ro", f"{name}:/state", *logs],
        "stop_grace_period": "1m",
        "read_only": True,
        "tmpfs": ["/tmp"],
        "cap_drop": ["ALL"],
        "healthcheck": {
            "test": ["CMD", *(status or ["python3", "-c", _ASK_HEALTH])],
            "interval": "20s",
            "timeout": "15s",
        },
        **(for_script if bundles.script else {}),
    }


def _node_of(service: Service) -> str | None:
    words = service.get("command", ())
    return next((w.removeprefix("--node=") for w in words if w.startswith("--node=")), None)


def _source(folder: Path, out: Path) -> str:
    """One beside the testbed can move with it."""
    here, home = folder.resolve(), out.resolve()
    is_near = here.is_relative_to(home.parent)
    return _literal(f"./{os.path.relpath(here, home)}" if is_near else str(here))


def _check_logs(bundles: Bundles) -> None:
    folders = {folder for node in bundles.nodes for folder in bundles.logs.folders(node)}
    if missing := sorted(folder for folder in folders if not folder.is_dir()):
        log.warning("make %s before you start the nodes", listing(missing))
    opened = stat.S_IROTH | stat.S_IXOTH
    if closed := sorted(f for f in folders if f.is_dir() and f.stat().st_mode & opened != opened):
        log.warning("the containers' user, 10001, must be able to read %s", listing(closed))


def _literal(text: str) -> str:
    return text.replace("$", "$$")
