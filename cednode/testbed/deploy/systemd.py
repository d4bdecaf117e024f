"""A folder for each device, with a hardened unit and a script that installs it."""

import logging
import re
from dataclasses import replace

from cednode.errors import BadInput, listing
from cednode.job import Address, Topology
from cednode.testbed.deploy.bundle import Bundles, Files, host_names
from cednode.testbed.deploy.output import monitoring, under

log = logging.getLogger(__name__)

DEFAULT_EXECUTABLE = "/opt/cednode/bin/cednode"
NEXT = "Copy each folder in nodes/ to its device, and run its install.sh there as root."

_UNIT = """\
[Unit]
Description=cednode {name}
Wants=network-online.target
After=network-online.target
StartLimitIntervalSec=0

[Service]
ExecStart={executable} run /etc/cednode/{name}/job.yaml --node={node} --out=/var/lib/cednode/{name}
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
    topology = _listening_everywhere(bundles.job.topology)
    if local := [node for node, host in topology.hosts.items() if host.address.is_loopback]:
        log.warning("other devices cannot reach the loopback address of %s", listing(local))
    targets = {
        node: str(Address(host.address.host, host.metrics.port))
        for node, host in topology.hosts.items()
        if host.metrics
    }
    files = monitoring(targets) if targets else {}
    quoted = '"' + executable.replace("%", "%%") + '"'
    for node, name in host_names(topology).items():
        own = {
            f"cednode-{name}.service": _UNIT.format(
                name=name, node=node, executable=quoted
            ).encode(),
            "install.sh": _INSTALL.format(name=name).encode(),
        }
        files |= under(f"nodes/{name}", bundles.whole(node, topology) | own)
    return files


def _listening_everywhere(topology: Topology) -> Topology:
    """A device's own name often resolves to loopback, and its address may come late or change."""
    hosts = dict(topology.hosts)
    for node, host in hosts.items():
        if host.listen == host.address and not host.address.is_loopback:
            anywhere = "::" if ":" in host.address.host else "0.0.0.0"
            hosts[node] = replace(host, listen=Address(anywhere, host.address.port))
    return replace(topology, hosts=hosts)
