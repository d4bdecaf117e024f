"""The options that say what to tune for."""

from collections.abc import Callable
from typing import Any

import click

from cednode.errors import BadInput
from cednode.lab.bench import Bench
from cednode.lab.trial import COSTS, Goal

target_option = click.option("--target", type=float, metavar="LOSS", help="The loss to reach.")
within_option = click.option(
    "--within",
    type=click.FloatRange(0, min_open=True),
    metavar="GAP",
    help="Linear models: reach the best loss plus this. [default: 0.1% of the first gap]",
)


def goal_options(command: Callable[..., Any]) -> Callable[..., Any]:
    minimize = click.option(
        "--minimize",
        type=click.Choice(COSTS),
        help="The loss at the job's `rounds`, or the rounds, bits or predicted time to a target.",
    )
    return minimize(target_option(within_option(command)))


def read_goal(bench: Bench, cost: str, target: float | None, within: float | None) -> Goal:
    if target is not None and within is not None:
        raise BadInput("give --target or --within, not both")
    if cost == "loss" and (target is not None or within is not None):
        raise BadInput("`--minimize loss` has no target")
    return Goal.on_loss(bench, cost, target, within)


def describe_goal(goal: Goal, rounds: int) -> str:
    if goal.cost == "loss":
        return f"the lowest loss of the mean model after {rounds:,} rounds"
    best = "" if goal.floor is None else f", {goal.target - goal.floor:.3g} above the best"
    return f"the least {goal.cost} to a loss of {goal.target:.6g}{best}, within {rounds:,} rounds"
