"""Own pace against FedBuff, AD-PSGD and rounds, on an unequal fleet and in virtual time.

python benchmarks/unequal_race.py [TASK]...

The tasks and their targets are those of race.py. Rounds are not run: they wait for the slow node in
each step, so the steps that they take in that race are a bound on their time here.
"""

import math
import sys

import numpy as np
from racing.entrants import TUNED
from racing.notebook import noted
from racing.settings import target, tuned
from racing.tasks import TASKS
from threadpoolctl import threadpool_limits
from unequal import own, rivals
from unequal.fleet import STEPS

from cednode import CednodeError

TRIALS = 12
# Each ends while the sleeper is awake.
LENGTHS = (2.9, 4.9, 6.9, 10.9, 16.9, 24.9, 36.9, 54.9)
KNOBS = {
    "rate": (0.125, 0.18, 0.25, 0.35, 0.5, 0.7, 1, 1.4, 2, 2.8),
    "beta": (0, 0.3, 0.5, 0.7, 0.8, 0.9),
    "gain": (0.5, 0.7, 1, 1.4, 2, 3, 4, 5.5),
    "period": (4, 8, 16, 32, 64),
    "buffer": (1, 2, 3, 4),
    "damping": (0, 0.25, 1),
    "momentum": (0, 0.3, 0.5, 0.7),
    "mixing": (0.25, 0.35, 0.5),
    "thin": (0, 1),
}
BUFFER = {"gain": 1, "period": 16, "buffer": 2, "damping": 0, "momentum": 0}
ENTRANTS = {
    "own pace": (own.train, {"rate": 0.5, "beta": 0.7, "gain": 1}),
    "FedBuff": (rivals.fedbuff, {"rate": 0.7, "beta": 0.7} | BUFFER),
    "AD-PSGD": (rivals.adpsgd, {"rate": 0.7, "beta": 0.7, "period": 16, "mixing": 0.5, "thin": 0}),
}
RACES = {
    "CNN": ("CNN", 0),
    "transformer": ("transformer", 0),
    "autoencoder": ("autoencoder", 0),
    "sorted, SGD": ("CNN, sorted labels", 1),
    "sorted, Adam": ("CNN, sorted labels", 0),
}


@noted
def unequal_trial(task, entrant, setting, seconds, seed):
    """The validation loss, the test quality, and the seconds until that model is there."""
    try:
        with np.errstate(all="ignore"):
            return ENTRANTS[entrant][0](task, setting, seconds, seed)
    except CednodeError:
        return math.nan, math.nan, seconds


def tune(task, entrant, sgd):
    """Each trial moves one or two knobs of the best setting so far, by one or two places."""
    rng, start = np.random.default_rng(0), ENTRANTS[entrant][1]
    setting, tried = start | {"sgd": sgd}, []
    while len(tried) < TRIALS:
        if all(setting != other for _, other in tried):
            loss = unequal_trial(task, entrant, setting, LENGTHS[2], 0)[0]
            tried.append((math.inf if math.isnan(loss) else loss, setting))
        setting = dict(min(tried, key=lambda trial: trial[0])[1])
        for knob in rng.permutation(list(start))[: rng.integers(1, 3)].tolist():
            place = KNOBS[knob].index(setting[knob]) + rng.choice([-2, -1, 1, 2])
            setting[knob] = KNOBS[knob][np.clip(place, 0, len(KNOBS[knob]) - 1)]
    ranked = [setting for _, setting in sorted(tried, key=lambda trial: trial[0])]
    if not TASKS[task].is_uneven:
        return ranked[0]
    # These runs are far longer than the trials, so the best of those may blow up.
    return next(
        each
        for each in ranked
        if not math.isnan(unequal_trial(task, entrant, each, LENGTHS[-1], 1)[0])
    )


def time_to_target(task, entrant, setting):
    """With another seed, between the two runs that lie around it."""
    sign = 1 if TASKS[task].is_classifier else -1

    def run(place):
        _, quality, seconds = unequal_trial(task, entrant, setting, LENGTHS[place], 1)
        return sign * (quality - target(task)), seconds, quality

    place = len(LENGTHS) - 1 if TASKS[task].is_uneven else 2
    while place and run(place)[0] >= 0:
        place -= 1
    while not run(place)[0] >= 0:
        if (place := place + 1) == len(LENGTHS):
            return f"not reached: {run(place - 1)[2]:.3f} after {run(place - 1)[1]:.0f} s"
    leads, seconds, _ = zip(run(max(0, place - 1)), run(place), strict=True)
    return f"{np.interp(0, leads, seconds):.1f} s"


def race(name):
    task, sgd = RACES[name]
    steps = tuned(task, TUNED)[0]["steps"]
    print(f"{name}: rounds take at least {steps * max(STEPS.values()):.0f} s", flush=True)
    for entrant in ENTRANTS:
        setting = tune(task, entrant, sgd)
        print(f"  {entrant}: {time_to_target(task, entrant, setting)}; {setting}", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        for name in sys.argv[1:] or RACES:
            race(name)
