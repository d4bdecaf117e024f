from collections.abc import Sequence
from pathlib import Path

import click

from cednode import __version__
from cednode.cli.display import show
from cednode.cli.options import PATH, job_argument, open_job, out_option
from cednode.errors import BadInput, listing
from cednode.job import Job
from cednode.problems.spec import ProblemSpec
from cednode.testbed.deploy import compose, kubernetes, systemd
from cednode.testbed.deploy.bundle import OPERATORS_JOB, Bundles
from cednode.testbed.deploy.packages import listed_packages
from cednode.testbed.deploy.script import Script


@click.command("deploy")
@click.argument("kind", type=click.Choice(["compose", "systemd", "kubernetes"]))
@job_argument
@out_option
@click.option(
    "--data",
    type=PATH,
    multiple=True,
    metavar="PATH",
    help="Where followed logs grow, or an invited node's rows. [default: the job's path]",
)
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
    data: tuple[Path, ...],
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

    JOB may be an invitation: for systemd, or to add that node to the Compose testbed in DIR.
    """
    job = _with_data(open_job(job_file), data)
    if job.invited and kind == "kubernetes":
        raise BadInput(f"{job_file} is an invitation, which only systemd and compose can run")
    if job.invited and (no_tls or script):
        raise BadInput(f"{job_file} is an invitation, so it needs TLS and takes no COMMAND")
    is_addition = job.invited and kind == "compose"
    if out.is_dir() and any(out.iterdir()) and not (force or is_addition):
        raise BadInput(f"{out} is not empty; --force writes into it")
    if more_files and not script:
        raise BadInput("--file is for a script: add `-- python train.py`")
    program = Script(script, more_files, requirements) if script else None
    bundles = Bundles(job, out, not no_tls, program)
    if requirements and not program:
        bundles.listed += listed_packages(requirements)
    if is_addition:
        deployment = compose.add_invited(bundles)
    elif kind == "compose":
        deployment = compose.for_compose(bundles, image)
    elif kind == "systemd":
        deployment = systemd.for_systemd(bundles, executable)
    else:
        deployment = kubernetes.for_kubernetes(bundles, image or f"cednode:{__version__}")
    deployment.write(out)
    if program:
        rows = {"files": map(str, sorted(program.paths)), "packages": program.requirements}
        show({topic: listing(items, 20) or "none" for topic, items in rows.items()})
    for topic, note in deployment.notes:
        show({topic: note})
    count = len(bundles.nodes)
    click.echo(f"Wrote {count} node{'s' * (count > 1)} to {out}.\n{deployment.advice}")
    if OPERATORS_JOB in deployment.files:
        click.echo(f"For status, invite and revoke, use {out / OPERATORS_JOB}.")


def _with_data(job: Job, data: tuple[Path, ...]) -> Job:
    if data and not (job.invited or getattr(job.problem, "follow", False)):
        raise BadInput("--data is for an invitation, or a job with `follow: true`")
    if data:
        return job.with_own_data(data if len(data) > 1 else data[0])
    if job.invited and isinstance(job.problem, ProblemSpec) and job.problem.is_split:
        raise BadInput("the other nodes have shared out the job's data; name this one's in --data")
    return job
