"""Tunes an entrant for both slow links, with the same number of trials as every other.

A trial trains in one process. Its validation loss is worth so many of DDP's steps, and the
entrant's time model turns that into seconds on a link. A Gaussian process chooses the next trial.
"""

import math
import warnings

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from racing.entrants import KNOBS
from racing.notebook import noted
from racing.training import NODES, Run, in_threads

TRIALS = 24
STEPS = 400
SEED = 0
_PERIODS = 14  # in a trial at least, or a long period would look worse than it is
WORST = 30  # times DDP's steps, for a trial that fails
_CREDIBLE = 10  # times those; beyond, only fewer steps count, and not seconds
_CANDIDATES = 600
_SECOND_TRIALS = 3  # for each link
_LONGEST = 2000  # steps


@noted
def trial(task, entrant, setting, steps, nodes=NODES, seed=SEED):
    return in_threads(Run(task, entrant, setting, steps, seed, nodes))


class Worth:
    """The steps in which DDP comes to a loss."""

    def __init__(self, losses):
        """`losses` are DDP's by its steps."""
        self._slope, self._height = np.polyfit(list(losses.values()), np.log(list(losses)), 1)

    def slowness(self, loss, steps):
        """The logarithm of how many times DDP's steps an entrant has taken."""
        found = math.log(steps) - self._height - self._slope * loss
        return found if found < math.log(WORST) else math.log(WORST)


def search(measure, starts, trials, needed, seconds_on, is_finalist=False, length=STEPS):
    """For each link, the best setting and the steps that it should take to reach the target.

    measure: gives a setting's slowness in a run of so many steps.
    needed: DDP's steps to the target.
    seconds_on: for each link, a function of a setting and its steps.
    length: the steps of a trial.
    """
    knobs, rng = list(starts[0]), np.random.default_rng(SEED)
    tried, slowness = [], []

    def places(settings):
        return [[KNOBS[k].index(s[k]) / (len(KNOBS[k]) - 1) for k in knobs] for s in settings]

    def best(settings, logarithms, seconds):
        steps = needed * np.exp(logarithms)
        times = [seconds(*each) for each in zip(settings, steps, strict=True)]
        # Or a setting that fails would win by sending next to nothing.
        place = np.lexsort([times, np.maximum(steps, _CREDIBLE * needed)])[0]
        return settings[place], round(steps[place])

    for number in range(trials):
        if number < len(starts):
            setting = starts[number]
        else:
            seconds, model = seconds_on[number % len(seconds_on)], _fit(places(tried), slowness)
            centre, _ = best(tried, model.predict(places(tried)), seconds)
            near = [_beside(centre, knobs, rng) for _ in range(_CANDIDATES)]
            if not (near := [each for each in near if each not in tried]):
                break
            mean, doubt = model.predict(places(near), return_std=True)
            setting, _ = best(near, mean - doubt, seconds)
        tried.append(setting)
        slowness.append(measure(setting, max(length, _PERIODS * setting.get("period", 1))))
    if is_finalist:
        # A trial's length is not the one that the target needs, so the best are run at that too.
        second = {}
        for seconds in seconds_on * _SECOND_TRIALS:
            setting, steps = best(tried, slowness, seconds)
            if (place := tried.index(setting)) not in second:
                period = setting.get("period", 1)
                second[place] = measure(setting, period * math.ceil(min(steps, _LONGEST) / period))
                slowness[place] = second[place]
        tried, slowness = [tried[place] for place in second], list(second.values())
    return [best(tried, slowness, seconds) for seconds in seconds_on]


def _fit(places, slowness):
    kernel = ConstantKernel(1, (0.1, 10)) * Matern([0.6] * len(places[0]), (0.25, 3), nu=2.5)
    model = GaussianProcessRegressor(kernel + WhiteKernel(0.01, (0.001, 0.1)), normalize_y=True)
    with warnings.catch_warnings(action="ignore"):
        return model.fit(places, slowness)


def _beside(setting, knobs, rng):
    """Up to three knobs move, each by up to three places."""
    moved = dict(setting)
    for knob in rng.permutation(knobs)[: rng.integers(1, 4)].tolist():
        place = KNOBS[knob].index(setting[knob]) + rng.choice([-3, -2, -1, -1, 1, 1, 2, 3])
        moved[knob] = KNOBS[knob][np.clip(place, 0, len(KNOBS[knob]) - 1)]
    return moved
