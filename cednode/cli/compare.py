from pathlib import Path

import click

from cednode.cli.display import progress, show, show_table
from cednode.cli.goals import describe_goal, goal_options, read_goal
from cednode.cli.options import compressions, job_argument, listed, open_job, out_option
from cednode.job.method import read_name
from cednode.lab.bench import Bench
from cednode.lab.compare import COMPARISON, compare, contestants
from cednode.lab.crew import crew_for
from cednode.methods import METHODS
from cednode.results.files import make_folder, write_json


@click.command("compare")
@job_argument
@out_option
@click.option("--methods", metavar="A,B,...", help="[default: all; with --keep, the job's]")
@click.option("--keep", metavar="K,K,...", help="Compression levels, such as 1,5,10%,none.")
@goal_options
@click.option(
    "--trials",
    type=click.IntRange(0),
    default=48,
    show_default=True,
    help="Tuning for each; 0 keeps the defaults.",
)
@click.option(
    "--seeds", type=click.IntRange(1, 1000), default=5, show_default=True, help="Runs of each."
)
def command(
    job_file: Path,
    out: Path,
    methods: str | None,
    keep: str | None,
    minimize: str | None,
    target: float | None,
    within: float | None,
    trials: int,
    seeds: int,
) -> None:
    """Compare methods or compression levels on one job.

    Each is tuned with the same budget, by default for the fewest rounds to a target, and then run
    on the same batches.
    """
    job = open_job(job_file)
    folder = job.code_folders.get("method", job_file.parent)
    names = [read_name(value, METHODS, folder) for value in listed("methods", methods)]
    bench = Bench(job)
    levels = compressions(bench.job, keep)
    usual = [job.method.name] if keep else list(dict.fromkeys([*METHODS, job.method.name]))
    settings = contestants(bench, names or usual, levels)
    aimless = bench.best_loss is None and target is None and within is None
    goal = read_goal(bench, minimize or ("loss" if aimless else "rounds"), target, within)
    make_folder(out)
    show({"goal": describe_goal(goal, job.rounds)})
    with crew_for(bench, names) as crew, progress(trials * len(settings), "trial") as update:
        comparison = compare(
            bench, crew, settings, goal, trials, seeds, lambda done: update(done, None)
        )
    write_json(out / COMPARISON, comparison)
    show_table(comparison.table())
    show({"results": f"{out / COMPARISON}; `cednode report {out}` plots them"})
