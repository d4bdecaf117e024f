"""The rounds that default parameters take on real data, over those of `cednode tune`.

python benchmarks/defaults.py SHARE [DATA_SET]...

The target is that share of the way back from the best loss to the start's, such as 0.01.
"""

import logging
import math
import os
import sys
import tempfile
from dataclasses import replace
from itertools import product
from pathlib import Path
from statistics import median

import numpy as np
import yaml
from sklearn import datasets

from cednode.job import load_job
from cednode.job.job import DEFAULT_ROUNDS
from cednode.job.method import MethodSpec
from cednode.lab.bench import Bench, Setting
from cednode.lab.crew import alone, processes
from cednode.lab.curves import record_curves
from cednode.lab.trial import Goal
from cednode.lab.tune import tune

FILES = Path(os.environ.get("CEDNODE_PUBLIC_FILES", "examples"), "data").absolute()
# The fitted rule's constants were found on the first five.
SEEN = {
    "a9a": {"kind": "logistic", "data": FILES / "a9a", "samples": 8000},
    "wine-quality": {"kind": "least-squares", "data": FILES / "winequality-red.csv"},
    "heart": {"kind": "logistic", "data": FILES / "heart_scale"},
    "iris": {"kind": "softmax", "data": FILES / "iris_multiclass.txt"},
    "diabetes": {"kind": "least-squares", "data": datasets.load_diabetes},
}
UNSEEN = {
    "adult": {"kind": "logistic", "data": FILES / "adult.csv", "samples": 8000},
    "housing": {"kind": "least-squares", "data": FILES / "housing_scale"},
    "breast-cancer": {"kind": "logistic", "data": datasets.load_breast_cancer},
    "wine": {"kind": "softmax", "data": datasets.load_wine},
    "digits": {"kind": "softmax", "data": datasets.load_digits},
}
GRAPHS = {"line": 6, "ring": 8, "exponential": 12}
MOST_ROUNDS = DEFAULT_ROUNDS
TRIALS = 48


def make_bench(name, graph, split):
    problem = (SEEN | UNSEEN)[name] | {"split": split}
    with tempfile.TemporaryDirectory() as folder:
        if callable(load := problem["data"]):
            problem["data"] = Path(folder, "rows.npz")
            np.savez(problem["data"], x=load().data, y=load().target)
        problem["data"] = str(problem["data"])
        job = {"topology": {"graph": graph, "nodes": GRAPHS[graph]}, "problem": problem}
        (path := Path(folder, "job.yaml")).write_text(yaml.safe_dump(job | {"rounds": MOST_ROUNDS}))
        return Bench(load_job(path))


def run_cell(cell):
    """The rounds of the defaults, the safe rule and the tuned setting, on batches new to tuning."""
    logging.disable(logging.WARNING)
    bench = make_bench(*cell)
    within = float(sys.argv[1]) * (bench.overview.loss(bench.start) - bench.best_loss)
    goal = replace(Goal.on_loss(bench, "rounds", None, within), horizon=MOST_ROUNDS)
    plain = Setting.of(bench.job)
    tuned = tune(bench, alone(bench), plain, goal, TRIALS).setting
    rounds = []
    for setting in (plain, replace(plain, method=MethodSpec(rule="safe")), tuned):
        curves = record_curves(bench, "", setting, [2], MOST_ROUNDS, ["loss"], goal.target)
        first, *_, last = curves.measures["loss"].mean
        # A tuned setting has done its job once it is at the target.
        has_diverged = setting is not tuned and (last is None or last > first)
        rounds.append(math.nan if has_diverged else curves.reached[0] or math.inf)
    return rounds


def main():
    names = sys.argv[2:] or [*UNSEEN, *SEEN]
    cells, results = list(product(names, GRAPHS, ("iid", "sorted"))), {}
    with processes() as pool:
        for cell, rounds in zip(cells, pool.imap(run_cell, cells), strict=True):
            print(*cell, "default, safe, tuned:", *rounds, flush=True)
            results[cell] = rounds
    for title, group in [*((name, [name]) for name in names), ("seen", SEEN), ("unseen", UNSEEN)]:
        # A run that misses the target counts as endless, but a tuned one as ending just after.
        if rows := [rounds for cell, rounds in results.items() if cell[0] in group]:
            default, safe = (median(r[at] / min(r[2], MOST_ROUNDS) for r in rows) for at in (0, 1))
            diverged = sum(math.isnan(rounds[0]) for rounds in rows)
            print(f"{title}: {default:.2f} times as many (safe: {safe:.2f}); {diverged} diverge")


if __name__ == "__main__":
    main()
