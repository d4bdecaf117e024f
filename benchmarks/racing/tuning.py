"""Fixes each task's target, and then finds every entrant's setting for each slow link."""

from functools import partial
from itertools import product

import numpy as np

from racing.entrants import ENTRANTS, LIMIT, REFERENCE, TUNED, Costs
from racing.host import FAST, timed
from racing.mesh import Link
from racing.search import STEPS, TRIALS, Worth, search, trial
from racing.settings import reference
from racing.tasks import TASKS
from racing.training import NODES, Run

SLOW = (Link(10, 25), Link(1, 50))
# From DDP's accuracy or loss to the target
_POINTS, _POINTS_IF_UNEVEN, _SHARE = 0.01, 0.02, 0.04
_LENGTHS = (STEPS // 4, STEPS // 2, STEPS)
_TIMED_STEPS = 192
_LONG_TRIALS = 14


def find_reference(task):
    grid = product((0.5, 1, 2), (0.7, 0.9))
    settings = [{"rate": rate, "beta": beta, "rank": 0} for rate, beta in grid]
    best = min(settings, key=lambda setting: trial(task, REFERENCE, setting, STEPS)[0])
    scores = _scores_of_ddp(task, best)
    _, quality = scores[STEPS]
    points = _POINTS_IF_UNEVEN if TASKS[task].is_uneven else _POINTS
    target = round(quality - points if TASKS[task].is_classifier else quality * (1 + _SHARE), 4)
    curve = sorted((quality, np.log(steps)) for steps, (_, quality) in scores.items())
    steps = round(np.exp(np.interp(target, *zip(*curve, strict=True))))
    return {"setting": best, "steps": steps, "target": target}


def _scores_of_ddp(task, setting):
    """The validation loss and the test quality, by the steps."""
    return {steps: trial(task, REFERENCE, setting, steps) for steps in _LENGTHS}


def costs(task, name):
    """From runs on the fast link: with no communication, and with two periods."""
    task = next(first for first, each in TASKS.items() if each.model is TASKS[task].model)

    def seconds(name, steps=_TIMED_STEPS, link=FAST, **changes):
        runs = [Run(task, name, ENTRANTS[name].start | changes, steps, seed) for seed in range(2)]
        return min(timed(link, run)["seconds"] for run in runs)

    shapes, alone = [p.shape for p in TASKS[task].model().parameters()], seconds(LIMIT)
    step, once = alone / _TIMED_STEPS, 0.0
    if "period" not in ENTRANTS[name].start:
        return Costs(shapes, step, 0, max(0, seconds(name) - alone) / _TIMED_STEPS)
    often, seldom = seconds(name, period=1), seconds(name, period=8)
    if name == TUNED:  # its plan and its end take time too
        once = max(0, 2 * seldom - seconds(name, 2 * _TIMED_STEPS, period=8))
    a_round = max(0, often - seldom) * 8 / 7 / _TIMED_STEPS
    found = Costs(shapes, step, max(0, (often - alone - once) / _TIMED_STEPS - a_round), a_round)
    if name != TUNED:
        return found

    def excess(period):
        """A step's seconds beyond the model's: on shared cores, a hidden wait is not free."""
        setting = ENTRANTS[name].start | {"period": period, "lag": 1}
        expected = ENTRANTS[name].seconds(setting, _TIMED_STEPS, SLOW[0], NODES, found)
        return (seconds(name, link=SLOW[0], **setting) - expected) / _TIMED_STEPS

    return found._replace(hiding=max(0, excess(2) - excess(16)) / (1 / 2 - 1 / 16))


def tune(task, name, nodes=NODES, starts=None, trials=TRIALS, is_finalist=False, length=STEPS):
    """For each slow link: the setting, its expected steps, and its expected seconds."""
    scores = _scores_of_ddp(task, reference(task)["setting"])
    worth = Worth({steps: loss for steps, (loss, _) in scores.items()})
    entrant, needed = ENTRANTS[name], reference(task)["steps"]
    seconds = partial(entrant.seconds, nodes=nodes, costs=costs(task, name))
    seconds_on = [partial(seconds, link=link) for link in SLOW]
    on_sorted = [entrant.start | entrant.on_sorted, entrant.start | {"sgd": 0}]
    starts = starts or (on_sorted if TASKS[task].is_uneven else [entrant.start])

    def slowness(setting, steps):
        more = [nodes] * (nodes != NODES)
        loss, _ = trial(task, name, setting, steps, *more)
        return worth.slowness(loss, steps)

    found = search(slowness, starts, trials, needed, seconds_on, is_finalist, length)
    return [
        {"setting": setting, "steps": steps, "seconds": round(on_link(setting, steps), 2)}
        for (setting, steps), on_link in zip(found, seconds_on, strict=True)
    ]


def refine(task, name, found):
    """Goes on from the best settings with longer trials.

    On uneven data most runs are twice as long as a trial, and a short one wrongs a small `keep`.
    """
    settings = [each["setting"] for each in found]
    starts = [each for place, each in enumerate(settings) if each not in settings[:place]]
    return tune(task, name, starts=starts, trials=_LONG_TRIALS, length=2 * STEPS)
