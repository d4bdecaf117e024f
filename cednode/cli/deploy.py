from collections.abc import Sequence
from pathlib import Path

import click

from cednode import __version__
from cednode.cli.display import show
from cednode.cli.options import PATH, job_argument, open_job, out_option
from cednode.errors import BadInput, listing
from cednode.testbed.deploy import compose, kubernetes, systemd
from cednode.testbed.deploy.bundle import Bundles
from cednode.testbed.deploy.output import write_files
from cednode.testbed.deploy.packages import listed_packages
from cednode.testbed.deploy.script import Script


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
@click.option(
    "--file",
    "more_files",
    type=PATH,
    multiple=True,
    metavar="PATH",
    help="A file or folder that the script needs; with {node} in it, each node gets its own.",
)
@click.option(
    "--requirements",
    type=PATH,
    metavar="FILE",
    help="The packages of a script or an objective. [default: a requirements.txt beside the "
    "script, or what it uses]",
)
@click.argument("script", metavar="[-- COMMAND...]", nargs=-1)
def command(
    kind: str,
    job_file: Path,
    out: Path,
    no_tls: bool,
    image: str | None,
    executable: str,
    force: bool,
    more_files: Sequence[Path],
    requirements: Path | None,
    script: Sequence[str],
) -> None:
    """Write the files that run a job in containers or on devices.

    Each node gets only its own key and data. TLS is on, with the job's certificates if it names a
    folder, and else with new ones in DIR/certs.

    With a COMMAND, such as `-- python train.py`, each node is that program. It gets the files that
    the command names, the scripts that those start, and the modules beside them that they import.
    """
    if out.is_dir() and any(out.iterdir()) and not force:
        raise BadInput(f"{out} is not empty; --force writes into it")
    job = open_job(job_file)
    if more_files and not script:
        raise BadInput("--file is for a script: add `-- python train.py`")
    program = Script(script, more_files, requirements) if script else None
    bundles = Bundles(job, out, not no_tls, program)
    if requirements and not program:
        bundles.listed += listed_packages(requirements)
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
    if program:
        rows = {"files": map(str, sorted(program.paths)), "packages": program.requirements}
        show({topic: listing(items, 20) or "none" for topic, items in rows.items()})
    click.echo(f"Wrote {len(job.graph.nodes)} nodes to {out}.\n{advice}")
    if "copy-data.sh" in files:
        click.echo("Once the pods have started, run copy-data.sh.")
