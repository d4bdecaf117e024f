from collections.abc import Sequence
from pathlib import Path

import click

from cednode.cli.display import describe_graph, describe_plan, progress, show
from cednode.cli.options import job_argument, open_job, out_option, port_option
from cednode.job import Job
from cednode.results import words
from cednode.results.files import DIVERGENCE
from cednode.results.summary import Summary
from cednode.testbed.launch import DEFAULT_RESTARTS, Launch, overview_of, saved_rounds, spare_ports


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
@click.argument("script", metavar="[-- COMMAND...]", nargs=-1)
def command(
    job_file: Path, out: Path, port: int | None, restarts: int, script: Sequence[str]
) -> None:
    """Run every node as a process on this machine.

    The same command resumes an interrupted run, or extends it if the job has more rounds.

    With a COMMAND, such as `-- python train.py`, each node is that program, which calls
    cednode.join or uses cednode.torch. Its output goes to DIR/<node>/node.log.
    """
    launch_and_show(open_job(job_file), out, port, restarts, script)
    show({"results": str(out) + "; what each script printed is in its node.log" * bool(script)})


def launch_and_show(
    job: Job, out: Path, port: int | None, restarts: int, script: Sequence[str] = ()
) -> Summary:
    overview = None if script else overview_of(job, out)
    plan = describe_plan(overview) if overview else describe_graph(job.graph)
    if job.auto:
        plan |= {
            "method": f"{job.method.name}; `auto` is what the nodes choose in the run's set-up"
        }
        plan.pop("compression", None)
    show(plan)
    if saved := saved_rounds(job, out, overview):
        over = "; the run is complete, so no round is left to do" * (min(saved) >= job.rounds)
        show({"resuming": f"from round {min(saved):,}{over}"})
    elif any((out / node / DIVERGENCE).exists() for node in job.graph.nodes):
        show({"resuming": "from the last good model before the divergence, if one fits this job"})
    port = port or spare_ports(job)
    moved = f", on ports from {port} (`cednode status` needs --port {port})" if port else ""
    show({"processes": f"{len(job.graph.nodes)}, each a gRPC service{moved}"})
    with progress(job.rounds) as update:
        launch = Launch(job, out, update, port, restarts)
        summary = launch.daemons(overview) if overview else launch.scripts(script)
    show(words.outcome(summary))
    return summary
