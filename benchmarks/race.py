"""Time to one test accuracy over 10 Mbit/s links, beside PyTorch DDP and its compression hooks.

Needs root, PyTorch and scikit-learn. Each side first finds its best learning rate, unthrottled.
"""

import json
import os
import sys
import tempfile
from contextlib import closing
from itertools import product
from pathlib import Path

from hosts import Namespaces, run_on_all
from timing import ratio, spread

RATES = (0.05, 0.1, 0.2)
# PowerSGD's rank, and the percentage that cednode keeps
LEVELS = {"cednode": (2, 5), "plain": (0,), "fp16": (0,), "PowerSGD": (1, 2, 4)}
TURNS = int(os.environ.get("TURNS", "3"))


def run(settings, rate):
    with closing(Namespaces(4, rate)) as hosts, tempfile.TemporaryDirectory() as folder:
        plan = {
            "settings": settings,
            "most": 300,
            "folder": folder,
            "topology": hosts.topology(),
            "rendezvous": f"file://{folder}/rendezvous",
        }
        worker = [sys.executable, Path(__file__).with_name("race_worker.py")]
        environment = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "eth0"}
        outputs = run_on_all(hosts, lambda rank: [*worker, rank, json.dumps(plan)], env=environment)
    return list(zip(*map(json.loads, outputs), strict=True))


def main():
    grid = [
        {"kind": kind, "level": level, "lr": lr, "momentum": 0.9}
        for kind, levels in LEVELS.items()
        for level, lr in product(levels, RATES)
    ]
    best = {}
    for setting, (result, *_) in zip(grid, run(grid, rate=None), strict=True):
        print(setting, "steps:", result["steps"], flush=True)
        key = setting["kind"], setting["level"]
        if result["steps"] and result["steps"] < best.get(key, {"steps": 10**9})["steps"]:
            best[key] = setting | {"steps": result["steps"]}

    results = run(list(best.values()) * TURNS, rate="10mbit")
    times = {}
    for place, (key, setting) in enumerate(best.items()):
        turns = results[place :: len(best)]
        times[key] = [max(node["seconds"] for node in turn) for turn in turns]
        accuracy = min(turn[0]["accuracy"] for turn in turns)
        print(setting, spread(times[key], unit=" s"), f"accuracy {accuracy:.4f}")
    fastest = {
        kind: min((t for key, t in times.items() if key[0] == kind), key=sum, default=None)
        for kind in LEVELS
    }
    for kind, figures in fastest.items():
        if kind != "cednode" and figures and fastest["cednode"]:
            print(f"{kind} / cednode: {ratio(figures, fastest['cednode'])}")


if __name__ == "__main__":
    main()
