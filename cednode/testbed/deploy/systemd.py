"""A folder for each device, with a hardened unit and a script that installs it."""

import logging
import os
import re
import shlex
from dataclasses import replace
from pathlib import Path

from cednode.errors import BadInput, listing
from cednode.job import Address, Topology
from cednode.problems.spec import path_for
from cednode.testbed.deploy.bundle import Bundles, host_names, script_environment
from cednode.testbed.deploy.output import Deployment, monitoring, under
from cednode.testbed.deploy.tokens import describe_service, with_tokens

log = logging.getLogger(__name__)

DEFAULT_EXECUTABLE = "/opt/cednode/bin/cednode"
_HIDDEN = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")  # by ProtectHome and PrivateTmp
_USUAL_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
_NEXT = "On each device, install cednode, copy its folder in nodes/, and run install.sh as root."

_UNIT = """\
[Unit]
Description=cednode {name}
Wants=network-online.target
After=network-online.target
StartLimitIntervalSec=0
{needs}\

[Service]
ExecStart={command}
{settings}\
User=cednode
StateDirectory=cednode/{name}
Restart=on-failure
RestartSec=2
# Bad input and divergence would only happen again; 143 is a stop after saving.
RestartPreventExitStatus=2 3
SuccessExitStatus=143

CapabilityBoundingSet=
LockPersonality=yes
NoNewPrivileges=yes
PrivateDevices=yes
PrivateTmp=yes
ProtectClock=yes
ProtectControlGroups=yes
ProtectHome={home}
ProtectHostname=yes
ProtectKernelLogs=yes
ProtectKernelModules=yes
ProtectKernelTunables=yes
ProtectProc=invisible
ProtectSystem=strict
RestrictAddressFamilies=AF_INET AF_INET6 AF_NETLINK AF_UNIX
RestrictNamespaces=yes
RestrictRealtime=yes
RestrictSUIDSGID=yes
SystemCallArchitectures=native
SystemCallErrorNumber=EPERM
SystemCallFilter=@system-service
UMask=0077

[Install]
WantedBy=multi-user.target
"""

_INSTALL = """\
#!/bin/sh
# Installs this folder and starts its node. Run it as root; run it again after a change.
set -eu
cd "$(dirname "$0")"
executable={executable}
fail() {{ printf '%s\\n' "$1" >&2; exit 1; }}
require_shown() {{
  case $(readlink -f "$1")/ in {hidden})
    fail "$1 leads to $(readlink -f "$1"), which the unit hides"
  esac
}}
[ -x "$executable" ] || fail "$executable is missing; install cednode there"
python=$(dirname "$(readlink -f "$executable")")/python3
require_shown "$executable"
require_shown "$python"
[ ! -f requirements.txt ] || "$python" -m pip install -r requirements.txt
id cednode > /dev/null 2>&1 || useradd --system --user-group --shell /usr/sbin/nologin cednode
for folder in {logs}; do
  [ -d "$folder" ] || fail "$folder is no folder; make it, even if it stays empty"
  place=$folder
  case $folder/ in
    {hidden}) place=.;;  # the unit binds it, so the folders above it do not count
    *) require_shown "$folder";;
  esac
  (cd "$folder" && runuser -u cednode -- test -r "$place" -a -x "$place") ||
    fail "the user cednode cannot read $folder; let it in, as with usermod -aG GROUP cednode"
done
install -d -m 755 /etc/cednode
install -d -m 750 -g cednode /etc/cednode/{name}
[ ! . -ef /etc/cednode/{name} ] || fail "this is the installed copy; run the one that you brought"
for parts in data/*/ test/*/; do  # the node would also read those that an earlier job has left
  [ ! -d "$parts" ] || rm -rf "/etc/cednode/{name}/$parts"
done
cp -R . /etc/cednode/{name}
chgrp -R cednode /etc/cednode/{name}
chmod -R g+rX,o= /etc/cednode/{name}
install -m 644 cednode-{name}.service /etc/systemd/system/
systemctl daemon-reload
systemctl enable cednode-{name}
systemctl restart cednode-{name}
"""


def for_systemd(bundles: Bundles, executable: str) -> Deployment:
    if (
        not executable.startswith("/")
        or not executable.isprintable()
        or re.search(r"[\"'\\$]", executable)
    ):
        raise BadInput("--executable must be an absolute path without quotes, backslashes or $")
    if _is_hidden(Path(os.path.normpath(executable))):
        raise BadInput(
            f"--executable: the unit hides home and temporary folders, so it could not start "
            f"{executable}; install cednode elsewhere, such as in /opt/cednode"
        )
    topology = with_tokens(_listening_everywhere(bundles.job.topology), bundles.nodes, bundles.out)
    if local := [node for node, host in topology.hosts.items() if host.is_on_loopback]:
        log.warning("other devices cannot reach the loopback address of %s", listing(local))
    files = monitoring(targets) if (targets := _targets(topology)) else {}
    files |= bundles.operators_job(bundles.job.topology) if bundles.is_managed else {}
    names, notes = host_names(topology), []
    logs = bundles.logs.paths
    notes += [("data", f"{path} on the device; --data names another place") for path in logs]
    for node in bundles.nodes:
        name, host = names[node], topology.hosts[node]
        own = {
            f"cednode-{name}.service": _unit(bundles, node, name, executable),
            "install.sh": _installer(name, executable, bundles.logs.folders(node)),
        }
        if bundles.requirements:
            own["requirements.txt"] = "".join(f"{line}\n" for line in bundles.requirements)
        encoded = {path: text.encode() for path, text in own.items()}
        files |= under(f"nodes/{name}", bundles.whole(node, topology, logs) | encoded)
        notes += [describe_service(node, str(host.serve), host)] if host.serve else []
    return Deployment(files, notes, _NEXT)


def _is_hidden(path: Path) -> bool:
    return any(map(path.is_relative_to, _HIDDEN))


def _installer(name: str, executable: str, logs: list[Path]) -> str:
    return _INSTALL.format(
        name=name,
        executable=shlex.quote(executable),
        hidden="|".join(f"{folder}/*" for folder in _HIDDEN),
        logs=shlex.join(map(str, logs)),
    )


def _unit(bundles: Bundles, node: str, name: str, executable: str) -> str:
    state, settings, logs = f"/var/lib/cednode/{name}", "", bundles.logs.folders(node)
    if bundles.script:
        # So that a shell script's `python` is the one that has the packages.
        path = f"{Path(executable).parent}:{_USUAL_PATH}"
        environment = script_environment(state) | {"PATH": path}
        variables = " ".join(_word(f"{key}={value}") for key, value in environment.items())
        settings = f"Environment={variables}\nKillMode=mixed\n"  # `keep` has the script save first
    bound = "".join(f"BindReadOnlyPaths={_path(each)}\n" for each in logs if _is_hidden(each))
    words = [executable, *_arguments(bundles, node, f"/etc/cednode/{name}", state)]
    return _UNIT.format(
        name=name,
        needs="".join(f"RequiresMountsFor={_path(folder)}\n" for folder in logs),
        command=" ".join(map(_word, words)),
        settings=settings + bound,
        home="tmpfs" if bound else "yes",  # it hides as much, but a folder can be bound into it
    )


def _arguments(bundles: Bundles, node: str, folder: str, state: str) -> list[str]:
    if bundles.job.invited:
        data = (f"--data={path_for(path, node)}" for path in bundles.data_paths(folder))
        return ["join", f"{folder}/job.yaml", *data, f"--out={state}"]
    return ["keep" if bundles.script else "run", *bundles.arguments(node, folder, state)]


def _path(path: Path) -> str:
    """As a list of paths reads it."""
    return '"' + re.sub(r'["\\]', r"\\\g<0>", str(path)).replace("%", "%%") + '"'


def _word(text: str) -> str:
    """As ExecStart reads it."""
    if re.fullmatch(r"[\w./=-]+", text):
        return text
    escaped = re.sub(r'[\x00-\x1f\x7f"\\;]', lambda match: f"\\x{ord(match[0]):02x}", text)
    return '"' + escaped.replace("%", "%%").replace("$", "$$") + '"'


def _targets(topology: Topology) -> dict[str, str]:
    """Where Prometheus finds each node's metrics."""
    targets, closed, unnamed = {}, [], []
    for node, host in topology.hosts.items():
        if not (metrics := host.metrics):
            continue
        place = host.address if metrics.canonical.host in ("0.0.0.0", "::") else metrics
        if metrics.is_loopback and not host.is_on_loopback:
            closed.append(node)
        elif place:
            targets[node] = str(Address(place.host, metrics.port))
        else:
            unnamed.append(node)
    if unnamed:
        log.warning("Prometheus is not told of %s, for want of an address", listing(unnamed))
    if closed:
        log.warning(
            "the metrics of %s stay on loopback, so Prometheus is not told of them; to have them "
            "scraped, give `metrics` the host 0.0.0.0",
            listing(closed),
        )
    return targets


def _listening_everywhere(topology: Topology) -> Topology:
    """A device's own name often resolves to loopback, and its address may come late or change."""
    hosts = dict(topology.hosts)
    for node, host in hosts.items():
        if host.address and host.listen == host.address and not host.address.is_loopback:
            anywhere = "::" if ":" in host.address.host else "0.0.0.0"
            hosts[node] = replace(host, listen=Address(anywhere, host.address.port))
    return replace(topology, hosts=hosts)
