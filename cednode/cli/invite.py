import shlex
import time
from pathlib import Path

import click

from cednode.cli.options import (
    PATH,
    given_options,
    host_options,
    job_argument,
    port_option,
    require_new,
    timeout_option,
)
from cednode.errors import listing
from cednode.job import load_job
from cednode.job.budget import read_allowance
from cednode.job.document import Value
from cednode.job.statements import Invitation
from cednode.job.topology import read_host, read_id
from cednode.job.units import duration
from cednode.testbed.enrolment import Enrolment


@click.command("invite")
@job_argument
@click.option("--node", required=True, metavar="NEW", help="The new node's id.")
@click.option(
    "--via", required=True, multiple=True, metavar="ID", help="A neighbor; give one or more."
)
@click.option("--to", "target", required=True, type=PATH, metavar="FILE", help="The invitation.")
@click.option("--expires", default="7d", show_default=True, help="Unless it is used by then.")
@click.option("--address", metavar="HOST:PORT", help="Where others may call it. [default: none]")
@click.option("--budget", metavar="BYTES/SPAN", help="Of each of its edges, such as 50MB/d.")
@host_options
@click.option("--force", is_flag=True, help="Replace FILE.")
@timeout_option
@port_option
def command(
    job_file: Path,
    node: str,
    via: tuple[str, ...],
    target: Path,
    expires: str,
    budget: str | None,
    force: bool,
    timeout: float,
    port: int | None,
    **host: str | None,
) -> None:
    """Write all that a new device needs to join a running job.

    It needs `pace: own`, `tls`, and the authority's key. No other node has to restart.
    """
    node, via = read_id(Value.of_option("node", node)), tuple(dict.fromkeys(via))
    until = round(time.time() + duration(Value.of_option("expires", expires), least=1))
    allowance = read_allowance(Value.of_option("budget", budget)) if budget else None
    place = read_host(given_options(host))
    enrolment = Enrolment(load_job(job_file).on_ports_from(port), Invitation, timeout)
    require_new(target, force)
    enrolment.invite(node, via, place, allowance, until, target)
    click.echo(f"Invited {node} as the neighbor of {listing(via)}, for {expires}.")
    click.echo(f"{target} holds its private key. Move it to the device, and there run:")
    click.echo(f"  cednode join {shlex.quote(target.name)} --data PATH --out DIR")
