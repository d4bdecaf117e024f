from pathlib import Path

import click

from cednode.cli.display import describe_plan, progress, show
from cednode.cli.options import PATH, job_argument, open_job, out_option
from cednode.job.events import load_events
from cednode.lab.simulate import simulate
from cednode.results import words
from cednode.results.files import SUMMARY
from cednode.results.summary import Overview


@click.command("simulate")
@job_argument
@out_option
@click.option("--events", type=PATH, metavar="FILE", help="Nodes that leave and links that break.")
def command(job_file: Path, out: Path, events: Path | None) -> None:
    """Run a job in one process, with the same result."""
    overview = Overview(open_job(job_file))
    script = load_events(events, overview.job) if events else []
    show(describe_plan(overview))
    if (out / SUMMARY).exists():
        show({"replacing": f"the results in {out}, if this run ends well"})
    with progress(overview.job.rounds) as update:
        summary = simulate(overview, out, update, script)
    show({**words.outcome(summary), "results": str(out)})
