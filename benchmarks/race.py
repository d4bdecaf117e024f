"""Time to one test accuracy over 10 Mbit/s links, beside PyTorch DDP and its compression hooks.

Needs root, PyTorch and scikit-learn. Every entrant picks its learning rate and momentum from one
grid, and is then timed on other seeds. Of each kind, the fastest rank or share counts.
"""

import json
import math
import os
import statistics
import sys
import tempfile
from contextlib import closing
from pathlib import Path

from hosts import Namespaces, run_on_all
from timing import ratio, spread

# With PowerSGD's ranks, and the percentages that cednode keeps
KINDS = {
    "cednode": (1, 2, 4),
    "cednode, safe rule": (2, 4),
    "plain": (0,),
    "fp16": (0,),
    "PowerSGD": (1, 2, 4),
    "PowerSGD in fp16": (1, 2, 4),
}
ENTRANTS = [{"kind": kind, "level": level} for kind, levels in KINDS.items() for level in levels]
# From the middle outwards: a good one early lets the search give up on the others.
RATES = [(0.4, 0.1), (0.8, 0.2), (0.2, 0.05), (1.6, 0.4)]  # for momentum 0.7, and for 0.9
GRID = [
    {"lr": lr, "momentum": momentum}
    for rates in RATES
    for lr, momentum in zip(rates, (0.7, 0.9), strict=True)
]
TUNING_SEEDS, TIMED_SEEDS = [0, 1, 2], [3, 4, 5, 6, 7]


def on_four_hosts(task, settings, rate=None):
    """What the first worker returns for each setting."""
    with closing(Namespaces(4, rate)) as hosts, tempfile.TemporaryDirectory() as folder:
        plan = {"task": task, "settings": settings, "folder": folder, "topology": hosts.topology()}
        worker = [sys.executable, Path(__file__).with_name("race_worker.py")]
        environment = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "eth0"}
        outputs = run_on_all(hosts, lambda rank: [*worker, rank, json.dumps(plan)], env=environment)
    return json.loads(outputs[0])


def main():
    searches = [{"choices": [e | point for point in GRID], "seeds": TUNING_SEEDS} for e in ENTRANTS]
    tuned = on_four_hosts("tune", searches)
    # Looking at the test set takes time, so the steps are counted first, and timed without it.
    runs = [setting | {"seed": seed} for seed in TIMED_SEEDS for setting in tuned]
    runs = [run | {"steps": n} for run, n in zip(runs, on_four_hosts("count", runs), strict=True)]
    seconds = on_four_hosts("time", runs, rate="10mbit")

    times = {}
    for place, setting in enumerate(tuned):
        steps = [run["steps"] for run in runs[place :: len(tuned)]]
        figures = seconds[place :: len(tuned)]
        times.setdefault(setting["kind"], []).append(figures)
        each = [1000 * s / n for s, n in zip(figures, steps, strict=True) if n < math.inf]
        print(setting, f"{spread(steps)} steps, {spread(figures, unit=' s')},", end=" ")
        print(spread(each or [math.inf], unit=" ms a step"))
    fastest = {kind: min(levels, key=statistics.median) for kind, levels in times.items()}
    for kind in list(KINDS)[1:]:
        print(f"{kind} / cednode: {ratio(fastest[kind], fastest['cednode'])}")


if __name__ == "__main__":
    main()
