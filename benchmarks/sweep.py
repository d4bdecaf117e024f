"""Whether the default parameters converge: every compressor, δ, graph family and split.

python benchmarks/sweep.py [METHOD | ced-ef/safe | ced-ef/brisk | ced-ef/hiding]...
"""

import math
import sys
import tempfile
from itertools import product
from pathlib import Path

import numpy as np

from cednode.compress import Compression
from cednode.graph import GENERATORS
from cednode.job.method import MethodSpec
from cednode.lab.bench import Bench, Setting
from cednode.lab.crew import processes
from cednode.lab.paper.experiments import paper_job
from cednode.methods import METHODS, Schedule
from cednode.problems.spec import ProblemSpec, Split

SAFE, BRISK, HIDING = "ced-ef/safe", "ced-ef/brisk", "ced-ef/hiding"
SPLITS = ("iid", "sorted")
# With the size of the model. δ is 0.01, 0.1, 0.5 and 1 for Top-k and Rand-k, and from 0.01 to 0.1
# for sign. QSGD has 0.09, 0.69 and, on 10,000 parameters, 0.01.
COMPRESSIONS = [
    *((Compression(kind, keep), 100) for kind in ("topk", "randk") for keep in (1, 10, 50, 100)),
    *((Compression("sign"), size) for size in (100, 10)),
    *((Compression("qsgd", levels=levels), 100) for levels in (1, 15)),
    (Compression("none"), 100),
]
CADENCES = [(1, 1), (1, 4), (1, 8), (4, 0), (4, 1), (16, 0), (16, 4), (64, 2)]  # local steps, lag
SHORT = [
    *(Compression("topk", keep, "4bit") for keep in (3, 10, 50)),
    Compression("randk", 30, "8bit"),
    Compression("sign"),
    Compression("qsgd"),
    Compression("none", values="4bit"),
]


def write_rows(path, size, rows=240):
    """A regression with correlated features; sorted by label, the nodes' optima are far apart."""
    rng = np.random.default_rng(0)
    features = rng.standard_normal((rows, size - 1)) + rng.standard_normal((rows, 1)) / 2
    labels = (
        features @ rng.standard_normal(size - 1) / math.sqrt(size) + rng.standard_normal(rows) / 3
    )
    np.savez(path, x=features, y=labels)


def run_cell(cell):
    """The worst node's final loss as a share of the start's, with a step that never decays."""
    name, compression, size, graph, split, *cadence = cell
    with tempfile.TemporaryDirectory() as folder:
        write_rows(path := Path(folder, "rows.npz"), size)
        problem = ProblemSpec(
            "least-squares", path, split=Split(split), batch=None if size < 1000 else 8
        )
        method, _, rule = name.partition("/")
        rule = rule if name in (SAFE, BRISK) else None
        setting = Setting(MethodSpec(method, {}, Schedule(), rule, *cadence), compression)
        bench = Bench(setting.in_job(paper_job(graph, 8, problem, rounds=1)))
    rounds = 200 / bench.conditions(setting).delta / math.sqrt(setting.method.local_steps)
    *_, (_, x) = bench.run(setting, [0], math.ceil(rounds * math.sqrt(1 + setting.method.lag)))
    return max(bench.measure("loss", x[0][:, None])) / bench.overview.loss(bench.start)


def cells(name):
    if name == HIDING:
        mixes = product(SHORT, ("line", "ring", "complete"), CADENCES)
        return [(name, each, 100, graph, "sorted", *cadence) for each, graph, cadence in mixes]
    method = METHODS[name.partition("/")[0]]
    usable = [(c, size) for c, size in COMPRESSIONS if method.compresses or c.kind == "none"]
    if name == BRISK:  # for the others, it is the safe rule
        usable = [(c, size) for c, size in usable if c.kind == "sign"]
        usable += [(Compression("topk", keep), 100) for keep in (1, 3, 10, 20, 49)]
    found = [
        (name, *pair, graph, split) for pair, graph, split in product(usable, GENERATORS, SPLITS)
    ]
    if name == "ed":
        found += [(*cell, steps, 0) for cell in found for steps in (4, 64)]
    if name in ("ced-ef", SAFE, BRISK):
        found[:0] = [
            (name, Compression("topk", 1), 1000, graph, "sorted")
            for graph in ("line", "exponential")
        ]
    if name in ("ced-ef", SAFE):
        found[:0] = [(name, Compression("qsgd", levels=1), 10_000, "complete", "sorted")]
    return found


def main():
    with processes() as pool:
        for name in sys.argv[1:] or [*METHODS, SAFE, BRISK, HIDING]:
            shares = list(pool.imap(run_cell, cells(name)))
            failed = [(c, s) for c, s in zip(cells(name), shares, strict=True) if not s < 1]
            print(
                f"{name}: {len(failed)} of {len(shares)} cells end above their start; final loss "
                f"over the start's: median {np.median(shares):.3f}, most {max(shares):.3g}",
                flush=True,
            )
            for (_, compression, *rest), share in failed:
                print(f"  {compression} {rest}: {share:.3g}")


if __name__ == "__main__":
    main()
