"""A seeded search for a method's parameters, with a fixed number of trials.

A point is the logarithm of each parameter over its default. So a change of `keep` moves β and γ
along as the rule for defaults would, and one search suits every method.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from cednode.compress import COMPRESSORS
from cednode.errors import BadInput, Diverged, suggest
from cednode.lab.bench import Bench, Setting
from cednode.lab.crew import Crew
from cednode.lab.trial import FAILED, Goal, Outcome, holds, try_setting
from cednode.methods import METHODS, RULE_FOR_NEW_JOBS, Schedule, parameters_for
from cednode.rngs import Rngs
from cednode.vectors import Vector

DEFAULT_TRIALS = 96
_GENERATION = 8
_MOST_STEPS, _MOST_LAG = 64, 16
# A new best must hold for this many times its rounds, and the last one for more.
_HOLD_TO_LEAD = 4
_HOLD_TO_WIN = 20


@dataclass(frozen=True)
class Tuned:
    setting: Setting
    outcome: Outcome
    before: Outcome  # of the setting as it came
    unstable: int  # settings that led, and then failed a longer run


class Space:
    def __init__(
        self,
        bench: Bench,
        setting: Setting,
        tune_keep: bool,
        fixed: Collection[str],
        counts: Collection[str] = (),
    ) -> None:
        """`counts` may name `local_steps` and `lag`."""
        rule = setting.in_job(bench.job).rule()
        self._bench = bench
        self._setting = replace(setting, method=replace(setting.method, rule=rule))
        self._method = METHODS[setting.method.name]
        self._start = bench.parameters(setting)
        for name in fixed:
            if name not in self._start:
                raise BadInput(
                    f"--fix: {setting.method.name} has no {name!r}; {suggest(name, self._start)}"
                )
        self.names = [name for name, value in self._start.items() if value and name not in fixed]
        if setting.method.schedule is None and self._usual_decay(self._setting) != Schedule():
            self.names.append("decay")
        if tune_keep and "keep" in COMPRESSORS[setting.compression.kind].options:
            self.names.append("keep")
        self.names += sorted(counts)
        if not self.names:
            raise BadInput("--fix leaves nothing to tune")

    def point(self, **logarithms: float) -> Vector:
        return np.array([logarithms.get(name, 0.0) for name in self.names])

    def setting(self, point: Vector) -> Setting:
        bench, start, size = self._bench, self._setting, self._bench.start.size
        factors = dict(zip(self.names, np.exp(point.clip(-15, 15)).tolist(), strict=True))
        moved = start
        if "keep" in factors:
            keep = min(size, max(1, round(start.compression.kept(size) * factors["keep"])))
            moved = replace(start, compression=replace(start.compression, keep=keep))
        steps = round(start.method.local_steps * factors.get("local_steps", 1) ** 2)
        lag = round((start.method.lag + 1) * factors.get("lag", 1) ** 2) - 1
        method = replace(
            start.method,
            local_steps=max(1, min(steps, max(_MOST_STEPS, start.method.local_steps))),
            lag=max(0, min(lag, max(_MOST_LAG, start.method.lag))),
        )
        moved = replace(moved, method=method)
        given = {} if bench.survey.curvature else {"lr": 1.0}
        before, after = (
            parameters_for(method.name, given, bench.conditions(s)) for s in (start, moved)
        )
        parameters = dict(self._start)
        for name in parameters.keys() & factors.keys():
            value = parameters[name] * factors[name] * (after[name] or 1) / (before[name] or 1)
            parameters[name] = float(f"{min(value, self._method.limits[name]):.3g}")
        schedule = start.method.schedule
        if "decay" in factors:
            usual = self._usual_decay(moved)
            schedule = replace(
                usual, rounds=math.ceil(float(f"{usual.rounds * factors['decay']:.2g}"))
            )
        # With all parameters given, a rule still has a say in the `tolerance`, and in signs.
        has_say = bench.job.tolerance or method.rule != RULE_FOR_NEW_JOBS
        rule = method.rule if method.is_ced_ef and has_say else None
        parameters = {name: value for name, value in parameters.items() if value}  # 0 is a default
        method = replace(method, given=parameters, schedule=schedule, rule=rule)
        return Setting(method, bench.compression(moved))

    def _usual_decay(self, setting: Setting) -> Schedule:
        bench = self._bench
        if bench.survey.curvature:
            return bench.schedule(replace(setting, method=replace(setting.method, given={})))
        delta = bench.conditions(setting).delta
        return Schedule.against_noise(delta) if bench.survey.stochastic else Schedule()


def tune(
    bench: Bench,
    crew: Crew,
    setting: Setting,
    goal: Goal,
    trials: int = DEFAULT_TRIALS,
    tune_keep: bool = False,
    fixed: Collection[str] = (),
    progress: Callable[[int], None] = lambda done: None,
    counts: Collection[str] = (),
) -> Tuned:
    space = Space(bench, setting, tune_keep, fixed, counts)
    rng = Rngs(bench.job.seed, "tune").at(0)
    (before,) = crew(try_setting, [(setting, goal, math.inf)])
    leaders: list[tuple[Outcome, Setting]] = []
    best, outcome, stride, spread, unstable = space.point(), FAILED, space.point(), 0.7, 0
    for done in range(0, trials, _GENERATION):
        points = _around(rng, best, stride, spread) if done else _openings(space)
        points = points[: trials - done]
        settings = list(map(space.setting, points))
        ceiling = outcome.cost if done else 2 * before.cost
        outcomes = []
        for tried in crew(try_setting, [(each, goal, ceiling) for each in settings]):
            outcomes.append(tried)
            progress(done + len(outcomes))
        better = sorted((o, place) for place, o in enumerate(outcomes) if o < outcome)
        while better:
            pair, better = better[:2], better[2:]
            verdicts = list(crew(holds, [(settings[p], goal, o, _HOLD_TO_LEAD) for o, p in pair]))
            unstable += verdicts.count(False)
            if any(verdicts):
                outcome, place = pair[verdicts.index(True)]
                best, stride = points[place], points[place] - best
                leaders.append((outcome, settings[place]))
                break
        else:
            stride, spread = space.point(), max(0.12, 0.7 * spread)
            if not leaders:  # nothing has been stable yet, so back off
                best, spread = best + space.point(alpha=-2, beta=-1, gamma=-1), 0.7

    if before != FAILED:  # should every leader fail the longest run
        leaders.insert(0, (before, space.setting(space.point())))
    while leaders:
        pair_of_leaders, leaders = leaders[:-3:-1], leaders[:-2]
        tasks = [(leader, goal, result, _HOLD_TO_WIN) for result, leader in pair_of_leaders]
        for (result, leader), held in zip(pair_of_leaders, crew(holds, tasks), strict=True):
            if held:
                return Tuned(leader, result, before, unstable)
            unstable += 1
    raise Diverged(
        f"none of {trials} settings of {setting.method.name} was stable; try more --trials"
    )


def _openings(space: Space) -> list[Vector]:
    """α matters most, and defaults are on the safe side."""
    return [
        space.point(),
        space.point(alpha=0.8, local_steps=0.7),
        space.point(alpha=1.6, decay=1),
        space.point(alpha=-1.2, decay=2, local_steps=1.4),
        space.point(alpha=0.7, beta=0.7, gamma=0.5, lag=0.5),
        space.point(alpha=1.4, gamma=1.2, keep=-0.7),
        space.point(alpha=2.2, keep=-1.4),
        space.point(alpha=-0.7, gamma=0.7, keep=0.7, local_steps=1, lag=0.35),
    ]


def _around(rng: np.random.Generator, best: Vector, stride: Vector, spread: float) -> list[Vector]:
    """Random moves of about half the coordinates; two of them also repeat the last good move."""
    shape = (_GENERATION, len(best))
    moving = rng.random(shape) < 0.5
    moving[np.arange(_GENERATION), rng.integers(len(best), size=_GENERATION)] = True
    moves = spread * rng.standard_normal(shape) * moving
    if stride.any():
        moves[:2] = moves[:2] / 4 + np.outer([1.0, 0.5], stride)
    return list(best + moves)
