from pathlib import Path

import click

from cednode.cli.display import progress, show
from cednode.cli.goals import describe_goal, goal_options, read_goal
from cednode.cli.options import PATH, job_argument, open_job, require_new, write_new
from cednode.errors import BadInput
from cednode.job import Job
from cednode.job.rewrite import describe_compression_section, describe_method, rewrite_job
from cednode.lab.bench import Bench, Setting
from cednode.lab.crew import crew_for
from cednode.lab.curves import describe_setting
from cednode.lab.trial import FAILED, Goal, Outcome
from cednode.lab.tune import DEFAULT_TRIALS, tune
from cednode.methods import METHODS
from cednode.results import words


@click.command("tune")
@job_argument
@click.option("--out", required=True, type=PATH, metavar="NEW_JOB", help="The job file to write.")
@goal_options
@click.option("--trials", type=click.IntRange(1), default=DEFAULT_TRIALS, show_default=True)
@click.option("--keep", "tune_keep", is_flag=True, help="Choose compression.keep too.")
@click.option("--local-steps", "tune_steps", is_flag=True, help="Choose method.local_steps too.")
@click.option("--lag", "tune_lag", is_flag=True, help="Choose method.lag too.")
@click.option("--fix", multiple=True, metavar="NAME", help="Leave this parameter as it is.")
@click.option("--force", is_flag=True, help="Replace NEW_JOB if it exists.")
def command(
    job_file: Path,
    out: Path,
    minimize: str | None,
    target: float | None,
    within: float | None,
    trials: int,
    tune_keep: bool,
    tune_steps: bool,
    tune_lag: bool,
    fix: tuple[str, ...],
    force: bool,
) -> None:
    """Search for parameters, and write a job that has them.

    Without options it minimizes the loss at the job's `rounds`; with a target, the rounds to it.
    A key that is `auto` starts at its choice, and is searched too if the goal is time.
    """
    require_new(out, force)
    job = open_job(job_file)
    start = Setting.of((bench := Bench(job)).job)
    goal = read_goal(
        bench, minimize or ("loss" if target is within is None else "rounds"), target, within
    )
    if tune_keep and (
        goal.cost not in ("bits", "time") or "keep" not in bench.compressor(start).options
    ):
        raise BadInput("--keep needs topk or randk, and `--minimize bits` or `--minimize time`")
    searched = job.auto if goal.cost == "time" else frozenset()
    tune_keep |= "keep" in searched
    counts = _counts(
        job, goal, tune_steps or "local_steps" in searched, tune_lag or "lag" in searched
    )
    show({"goal": describe_goal(goal, job.rounds)})
    with crew_for(bench) as crew, progress(trials, "trial") as update:
        tuned = tune(
            bench,
            crew,
            start,
            goal,
            trials,
            tune_keep,
            fix,
            lambda done: update(done, None),
            counts,
        )

    best = tuned.setting
    changes: dict[str, object] = {"method": describe_method(best.method)}
    if tune_keep or job.auto or best.compression != job.compression:
        changes["compression"] = describe_compression_section(best.compression)
    text = (
        f"# Tuned for {describe_goal(goal, job.rounds)}.\n{rewrite_job(job, out.parent, changes)}"
    )
    write_new(out, text, force)
    chosen = ", ".join(f"{name} {value:g}" for name, value in best.method.given.items())
    show(
        {
            "before": _outcome(bench, goal, start, tuned.before),
            "after": _outcome(bench, goal, best, tuned.outcome),
            "parameters": f"{chosen}; schedule {bench.schedule(best)}",
            "messages": describe_setting(best),
            "stability": f"held for 20 times as long; {tuned.unstable} better-looking ones did not",
            "wrote": str(out),
        }
    )


def _counts(job: Job, goal: Goal, steps: bool, lag: bool) -> list[str]:
    method = METHODS[job.method.name]
    if steps and not (method.takes_local_steps and goal.cost in ("bits", "time")):
        raise BadInput(
            "--local-steps needs ced-ef or ed, and `--minimize bits` or `--minimize time`"
        )
    if lag and not (method.takes_lag and goal.cost == "time"):
        raise BadInput("--lag needs ced-ef and `--minimize time`")
    return ["local_steps"] * steps + ["lag"] * lag


def _outcome(bench: Bench, goal: Goal, setting: Setting, outcome: Outcome) -> str:
    if outcome == FAILED:
        return "diverged"
    rounds = outcome.rounds
    if outcome.cost == FAILED.cost:
        missed = "" if goal.cost == "loss" else "the target is missed: "
        gap = (
            ""
            if goal.floor is None
            else f" ({max(0, outcome.final - goal.floor):.2g} above the best)"
        )
        return f"{missed}loss {outcome.final:.6g}{gap} after {rounds:,} rounds"
    return (
        f"{rounds:,} rounds, {rounds * bench.paper_bits(setting) / 1000:,.1f} kbit a node by the "
        f"paper's count, {words.size(rounds * bench.wire_bytes(setting))} a link on the wire"
    ) + (f", about {outcome.cost:.3g} s" if goal.cost == "time" else "")
