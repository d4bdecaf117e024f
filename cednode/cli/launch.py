from pathlib import Path

import click

from cednode.cli.display import describe_outcome, describe_plan, progress, show
from cednode.cli.options import job_argument, open_job, out_option, port_option
from cednode.job import Job
from cednode.results.summary import Overview
from cednode.testbed.launch import DEFAULT_RESTARTS, launch, spare_ports


@click.command("launch")
@job_argument
@out_option
@port_option
@click.option(
    "--restarts",
    type=click.IntRange(0),
    default=DEFAULT_RESTARTS,
    show_default=True,
    metavar="N",
    help="How often a node that crashes is started again.",
)
def command(job_file: Path, out: Path, port: int | None, restarts: int) -> None:
    """Run every node as a process on this machine.

    The same command resumes an interrupted run, or extends it if the job has more rounds.
    """
    launch_and_show(open_job(job_file), out, port, restarts)
    show({"results": str(out)})


def launch_and_show(job: Job, out: Path, port: int | None, restarts: int) -> None:
    overview = Overview(job)
    show(describe_plan(overview))
    port = port or spare_ports(job)
    moved = f", on ports from {port} (`cednode status` needs --port {port})" if port else ""
    show({"processes": f"{len(job.graph.nodes)}, each a gRPC service{moved}"})
    with progress(job.rounds) as update:
        summary = launch(overview, out, update, port, restarts)
    show(describe_outcome(summary))
