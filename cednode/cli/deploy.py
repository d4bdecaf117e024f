from pathlib import Path

import click

from cednode import __version__
from cednode.cli.options import job_argument, open_job, out_option
from cednode.errors import BadInput
from cednode.testbed.deploy import compose, kubernetes, systemd
from cednode.testbed.deploy.bundle import Bundles
from cednode.testbed.deploy.output import write_files


@click.command("deploy")
@click.argument("kind", type=click.Choice(["compose", "systemd", "kubernetes"]))
@job_argument
@out_option
@click.option("--no-tls", is_flag=True, help="Leave TLS out, whatever the job says.")
@click.option("--image", metavar="NAME", help="The nodes' image. [default: built from DIR/image]")
@click.option(
    "--executable",
    default=systemd.DEFAULT_EXECUTABLE,
    show_default=True,
    metavar="PATH",
    help="systemd: cednode on the devices.",
)
@click.option(
    "--force", is_flag=True, help="Write into a folder that has files; certificates are kept."
)
def command(
    kind: str,
    job_file: Path,
    out: Path,
    no_tls: bool,
    image: str | None,
    executable: str,
    force: bool,
) -> None:
    """Write the files that run a job in containers or on devices.

    Each node gets only its own key and data. TLS is on, with the job's certificates if it names a
    folder, and else with new ones in DIR/certs.
    """
    if out.is_dir() and any(out.iterdir()) and not force:
        raise BadInput(f"{out} is not empty; --force writes into it")
    job = open_job(job_file)
    bundles = Bundles(job, out, tls=not no_tls)
    if kind == "compose":
        files, advice = compose.compose_files(bundles, image), compose.NEXT
    elif kind == "systemd":
        files, advice = systemd.systemd_files(bundles, executable), systemd.NEXT
    else:
        image = image or f"cednode:{__version__}"
        files, advice = (
            kubernetes.kubernetes_files(bundles, image),
            kubernetes.NEXT.format(image=image),
        )
    write_files(out, files)
    click.echo(f"Wrote {len(job.graph.nodes)} nodes to {out}.\n{advice}")
    if "copy-data.sh" in files:
        click.echo("Once the pods have started, run copy-data.sh.")
