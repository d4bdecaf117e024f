from pathlib import Path

import click

from cednode.cli.display import describe_plan, progress, show
from cednode.cli.options import job_argument, open_job, out_option
from cednode.lab.simulate import simulate
from cednode.results import words
from cednode.results.summary import Overview


@click.command("simulate")
@job_argument
@out_option
def command(job_file: Path, out: Path) -> None:
    """Run a job in one process, with the same result."""
    overview = Overview(open_job(job_file))
    show(describe_plan(overview))
    with progress(overview.job.rounds) as update:
        summary = simulate(overview, out, update)
    show({**words.outcome(summary), "results": str(out)})
