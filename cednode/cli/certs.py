from pathlib import Path

import click

from cednode.cli.options import PATH
from cednode.errors import listing
from cednode.job import Job, load_file
from cednode.testbed.certs import DEFAULT_DAYS, make_certificates


@click.command("certs")
@click.argument("file", metavar="JOB", type=PATH)
@click.option("--out", type=PATH, metavar="DIR", help="[default: the job's `tls` folder, or certs]")
@click.option("--days", type=click.IntRange(1, 36500), default=DEFAULT_DAYS, show_default=True)
def command(file: Path, out: Path | None, days: int) -> None:
    """Make an authority and a certificate for each node.

    Takes a job or a topology. Run again, it adds certificates for new nodes only.
    """
    loaded = load_file(file)
    named = loaded.tls if isinstance(loaded, Job) and isinstance(loaded.tls, Path) else None
    folder = out or named or file.parent / "certs"
    made = make_certificates(folder, loaded.graph.nodes, days)
    click.echo(
        f"Made certificates for {listing(made)}." if made else "Every node has a certificate."
    )
    click.echo(f"From {folder}, a device needs ca.crt and its own two files in nodes/.")
    click.echo("Keep ca.key off the devices: whoever has it can pose as any node.")
    if folder != named:
        click.echo("Name the folder in the job, as `tls: FOLDER`.")
