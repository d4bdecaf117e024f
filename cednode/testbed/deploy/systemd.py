"""A folder for each device, with a hardened unit and a script that installs it."""

import logging
import os
import re
import shlex
from dataclasses import replace
from pathlib import Path

from cednode.errors import BadInput, listing
from cednode.job import Address, Topology
from cednode.testbed.deploy.bundle import Bundles, Files, host_names, script_environment
from cednode.testbed.deploy.output import monitoring, under

log = logging.getLogger(__name__)

DEFAULT_EXECUTABLE = "/opt/cednode/bin/cednode"
_HIDDEN = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")  # by ProtectHome and PrivateTmp
_USUAL_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
NEXT = "On each device, install cednode, copy its folder in nodes/, and run install.sh as root."

_UNIT = """\
[Unit]
Description=cednode {name}
Wants=network-online.target
After=network-online.target
StartLimitIntervalSec=0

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
ProtectHome=yes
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
[ -x "$executable" ] || {{ echo "$executable is missing; install cednode there" >&2; exit 1; }}
python=$(dirname "$(readlink -f "$executable")")/python3
for path in "$executable" "$python"; do
  case $(readlink -f "$path") in {hidden})
    echo "$path leads to $(readlink -f "$path"), which the unit hides" >&2; exit 1
  esac
done
[ ! -f requirements.txt ] || "$python" -m pip install -r requirements.txt
id cednode > /dev/null 2>&1 || useradd --system --user-group --shell /usr/sbin/nologin cednode
install -d -m 755 /etc/cednode
install -d -m 750 -g cednode /etc/cednode/{name}
cp -R . /etc/cednode/{name}
chgrp -R cednode /etc/cednode/{name}
chmod -R g+rX,o= /etc/cednode/{name}
install -m 644 cednode-{name}.service /etc/systemd/system/
systemctl daemon-reload
systemctl enable cednode-{name}
systemctl restart cednode-{name}
"""


def systemd_files(bundles: Bundles, executable: str) -> Files:
    if (
        not executable.startswith("/")
        or not executable.isprintable()
        or re.search(r"[\"'\\$]", executable)
    ):
        raise BadInput("--executable must be an absolute path without quotes, backslashes or $")
    if any(Path(os.path.normpath(executable)).is_relative_to(folder) for folder in _HIDDEN):
        raise BadInput(
            f"--executable: the unit hides home and temporary folders, so it could not start "
            f"{executable}; install cednode elsewhere, such as in /opt/cednode"
        )
    topology = _listening_everywhere(bundles.job.topology)
    if local := [node for node, host in topology.hosts.items() if host.address.is_loopback]:
        log.warning("other devices cannot reach the loopback address of %s", listing(local))
    files = monitoring(targets) if (targets := _targets(topology)) else {}
    hidden = "|".join(f"{folder}/*" for folder in _HIDDEN)
    for node, name in host_names(topology).items():
        install = _INSTALL.format(name=name, executable=shlex.quote(executable), hidden=hidden)
        own = {
            f"cednode-{name}.service": _unit(bundles, node, name, executable),
            "install.sh": install,
        }
        if bundles.requirements:
            own["requirements.txt"] = "".join(f"{line}\n" for line in bundles.requirements)
        encoded = {path: text.encode() for path, text in own.items()}
        files |= under(f"nodes/{name}", bundles.whole(node, topology) | encoded)
    return files


def _unit(bundles: Bundles, node: str, name: str, executable: str) -> str:
    state, settings = f"/var/lib/cednode/{name}", ""
    if bundles.script:
        # So that a shell script's `python` is the one that has the packages.
        path = f"{Path(executable).parent}:{_USUAL_PATH}"
        environment = script_environment(state) | {"PATH": path}
        variables = " ".join(_word(f"{key}={value}") for key, value in environment.items())
        settings = f"Environment={variables}\nKillMode=mixed\n"  # `keep` has the script save first
    arguments = bundles.arguments(node, f"/etc/cednode/{name}", state)
    words = [executable, "keep" if bundles.script else "run", *arguments]
    return _UNIT.format(name=name, command=" ".join(map(_word, words)), settings=settings)


def _word(text: str) -> str:
    """As ExecStart reads it."""
    if re.fullmatch(r"[\w./=-]+", text):
        return text
    escaped = re.sub(r'[\x00-\x1f\x7f"\\;]', lambda match: f"\\x{ord(match[0]):02x}", text)
    return '"' + escaped.replace("%", "%%").replace("$", "$$") + '"'


def _targets(topology: Topology) -> dict[str, str]:
    """Where Prometheus finds each node's metrics."""
    targets, closed = {}, []
    for node, host in topology.hosts.items():
        if host.metrics and host.metrics.is_loopback and not host.address.is_loopback:
            closed.append(node)
        elif host.metrics:
            is_anywhere = host.metrics.canonical.host in ("0.0.0.0", "::")
            place = host.address if is_anywhere else host.metrics
            targets[node] = str(Address(place.host, host.metrics.port))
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
        if host.listen == host.address and not host.address.is_loopback:
            anywhere = "::" if ":" in host.address.host else "0.0.0.0"
            hosts[node] = replace(host, listen=Address(anywhere, host.address.port))
    return replace(topology, hosts=hosts)
