"""What a node's container is like, in Compose and in Kubernetes."""

from dataclasses import replace

from cednode.job import Address, Job, Topology
from cednode.job.topology import Host
from cednode.testbed.deploy.bundle import Bundles, host_names
from cednode.testbed.deploy.tokens import with_tokens

PORT, SERVE_PORT, METRICS_PORT = 7001, 8101, 9101


def in_containers(bundles: Bundles) -> Topology:
    """Nobody else could reach a container's loopback, so each port is on all its interfaces."""
    job = bundles.job
    names, hosts = host_names(bundles.founders), {}
    for node, host in job.topology.hosts.items():
        # The address of an invited node is signed, and stays.
        address = Address(names[node], PORT) if host.address and node in names else host.address
        hosts[node] = replace(
            host,
            address=address,
            listen=address and Address("0.0.0.0", address.port),
            metrics=Address("0.0.0.0", METRICS_PORT),
            serve=host.serve and Address("0.0.0.0", SERVE_PORT),
        )
    return with_tokens(replace(job.topology, hosts=hosts), bundles.nodes, bundles.out)


def status_command(job: Job, node: str, host: Host) -> list[str] | None:
    """A check of health that the node itself must answer; otherwise its metrics port will do.

    One that only dials out cannot be asked. At own pace, the check would cost more than a node
    at rest does.
    """
    if not host.address or job.pace == "own":
        return None
    return ["python3", "-m", "cednode", "status", "/job/job.yaml", f"--node={node}"]
