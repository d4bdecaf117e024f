import logging
from pathlib import Path

import click

from cednode.cli.options import job_argument, port_option, timeout_option
from cednode.errors import listing
from cednode.job import load_job
from cednode.job.statements import Revocation
from cednode.testbed.enrolment import Enrolment

log = logging.getLogger(__name__)


@click.command("revoke")
@job_argument
@click.option("--node", required=True, metavar="ID", help="A member, or an invited node.")
@timeout_option
@port_option
def command(job_file: Path, node: str, timeout: float, port: int | None) -> None:
    """Shut a node out of a running job, for good.

    It needs the authority's key. Exits with 4 if no other node can be told.
    """
    job = load_job(job_file).on_ports_from(port)
    confirmed, unconfirmed, parts = Enrolment(job, Revocation, timeout).revoke(node)
    click.echo(f"Revoked {node}. It is on the disks of {listing(confirmed, 20)}.")
    if unconfirmed:
        click.echo(f"It reaches {listing(unconfirmed, 20)} along the edges.")
    if len(parts) > 1:
        log.warning(
            "without %s the graph is split into %s, and each part learns by itself; "
            "invite a node with a --via in each",
            node,
            " and ".join(f"({listing(part)})" for part in parts),
        )
    for part in parts:
        if not set(part) & set(confirmed):
            log.warning(
                "no path is left for it to reach %s; run this again once one of those answers",
                listing(part),
            )
