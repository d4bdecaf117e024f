"""The rounds that default parameters take on real data, over those of `cednode tune`.

python benchmarks/defaults.py SHARE [DATA_SET]...

The target is that share of the way back from the best loss to the start's, such as 0.01. The
data sets need the extra `tables`.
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
from river import datasets as river
from sklearn import datasets
from statsmodels import datasets as stats

from cednode.job import load_job
from cednode.job.job import DEFAULT_ROUNDS
from cednode.job.method import MethodSpec
from cednode.lab.bench import Bench, Setting
from cednode.lab.crew import alone, processes
from cednode.lab.curves import record_curves
from cednode.lab.trial import Goal
from cednode.lab.tune import tune

FILES = Path(os.environ.get("CEDNODE_PUBLIC_FILES", "examples"), "data").absolute()


def from_sklearn(load):
    return lambda: load(return_X_y=True)


def from_river(table, most=8000):
    def load():
        rows, labels = zip(*table().take(most), strict=True)
        return np.array([list(row.values()) for row in rows], float), np.array(labels)

    return load


def from_statsmodels(table, label, is_flag=False, most=8000):
    def load():
        rows = table.load_pandas().data.sample(frac=1, random_state=0)[:most]
        labels = rows.pop(label).to_numpy()
        return rows.to_numpy(float), labels > 0 if is_flag else labels

    return load


# The fitted rule's constants were found on the first ten.
SEEN = {
    "a9a": {"kind": "logistic", "data": FILES / "a9a", "samples": 8000},
    "adult": {"kind": "logistic", "data": FILES / "adult.csv", "samples": 8000},
    "heart": {"kind": "logistic", "data": FILES / "heart_scale"},
    "breast-cancer": {"kind": "logistic", "data": from_sklearn(datasets.load_breast_cancer)},
    "iris": {"kind": "softmax", "data": FILES / "iris_multiclass.txt"},
    "wine": {"kind": "softmax", "data": from_sklearn(datasets.load_wine)},
    "digits": {"kind": "softmax", "data": from_sklearn(datasets.load_digits)},
    "wine-quality": {"kind": "least-squares", "data": FILES / "winequality-red.csv"},
    "diabetes": {"kind": "least-squares", "data": from_sklearn(datasets.load_diabetes)},
    "housing": {"kind": "least-squares", "data": FILES / "housing_scale"},
}
UNSEEN = {
    "phishing": {"kind": "logistic", "data": from_river(river.Phishing)},
    "shuttle": {"kind": "logistic", "data": from_river(river.Shuttle)},
    "bananas": {"kind": "logistic", "data": from_river(river.Bananas)},
    "fair": {"kind": "logistic", "data": from_statsmodels(stats.fair, "affairs", is_flag=True)},
    "mode-choice": {"kind": "logistic", "data": from_statsmodels(stats.modechoice, "choice")},
    "segments": {"kind": "softmax", "data": from_river(river.ImageSegments)},
    "anes96": {"kind": "softmax", "data": from_statsmodels(stats.anes96, "PID")},
    "chicks": {"kind": "least-squares", "data": from_river(river.ChickWeights)},
    "approval": {"kind": "least-squares", "data": from_river(river.TrumpApproval)},
    "rand-hie": {"kind": "least-squares", "data": from_statsmodels(stats.randhie, "mdvis")},
}
GRAPHS = {"line": 6, "ring": 8, "exponential": 12}
MOST_ROUNDS = DEFAULT_ROUNDS
TRIALS = 48


def make_bench(name, graph, split):
    problem = (SEEN | UNSEEN)[name] | {"split": split}
    with tempfile.TemporaryDirectory() as folder:
        if callable(load := problem["data"]):
            problem["data"] = Path(folder, "rows.npz")
            x, y = load()
            np.savez(problem["data"], x=x, y=y)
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
