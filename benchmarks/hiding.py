"""How much of a slow link's time `auto` hides, and what it costs on a fast one.

python benchmarks/hiding.py [busy | loopback | a9a]...
"""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import yaml
from runs import CEDNODE, summary
from threadpoolctl import threadpool_limits
from timing import in_turn, ratio, spread

from cednode.job import load_job
from cednode.lab.bench import Bench
from cednode.lab.sweep import rounds_to

A9A = Path(os.environ.get("CEDNODE_PUBLIC_FILES", "examples"), "data/a9a").absolute()
AUTO = {"method": {"local_steps": "auto", "lag": "auto"}, "compression": {"keep": "auto"}}
SLOW = {"latency": "25ms", "bandwidth": "1Mbit"}
STEP = 0.005
# It sleeps, as a loop does whose gradients are on an accelerator, so that two cores are enough.
# The share is the loop's time without cednode over its time with it.
LOOP = f"""
import sys, time, numpy as np, cednode
x = np.zeros(int(sys.argv[1]), np.float32)
noise = np.random.default_rng().random(x.size, np.float32)
def seconds_a_step(x, step, steps):
    started = time.monotonic()
    for _ in range(steps):
        time.sleep({STEP})
        x = step(x - noise)
    return (time.monotonic() - started) / steps
with cednode.join(x, lr=0.01) as member:
    seconds_a_step(member.x, member.step, 10)
    taken = seconds_a_step(member.x, member.step, 1000)
print("share", seconds_a_step(x, lambda gradient: x, 200) / taken)
"""


def launched(job, *script):
    """The nodes' logs, and the run's summary."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "job.yaml")).write_text(yaml.safe_dump(job))
        launch = [*CEDNODE, "launch", path, "--out", folder, *script]
        subprocess.run(launch, check=True, capture_output=True)
        logs = [log.read_text() for log in Path(folder).glob("*/node.log")]
        return logs, json.loads(Path(folder, "summary.json").read_text())


def busy():
    for name, size, links, keys in [
        ("plain", 1000, {"latency": "25ms"}, {}),
        ("auto", 1000, {"latency": "25ms"}, AUTO),
        ("auto", 100_000, {"latency": "25ms"}, AUTO),
        ("auto", 100_000, SLOW, AUTO),
    ]:
        job = {"topology": {"graph": "ring", "nodes": 4, "links": links}} | keys
        logs, found = launched(job, "--", sys.executable, "-c", LOOP, str(size))
        least = min(float(log.split("share ")[1].split()[0]) for log in logs)
        chosen = found.get("auto")
        print(f"{name}, {size:,} parameters, {links}: computes {least:.1%}; {chosen}", flush=True)


def a9a_job(graph, nodes, split, links):
    problem = {"kind": "logistic", "data": str(A9A), "samples": 20000, "split": split}
    return {"topology": {"graph": graph, "nodes": nodes, "links": links}, "problem": problem}


def loaded(job):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "job.yaml")).write_text(yaml.safe_dump(job))
        return load_job(path)


def time_to(target, command, job):
    """With `auto`, a short run chooses, and its keys then run for as long as they need."""
    if loaded(job).auto:
        chosen = summary(command, yaml.safe_dump(job | {"rounds": 1}))["auto"]
        job = job | {section: job[section] | keys for section, keys in chosen.items()}
    rounds, _ = rounds_to(loaded(job | {"rounds": 20_000}), target)
    found = summary(command, yaml.safe_dump(job | {"rounds": rounds}))
    print(f"  {rounds} rounds with {job.get('method')} and {job.get('compression')}", flush=True)
    return found["predicted_seconds" if command == "simulate" else "seconds"]


def compare(title, command, job, within, entrants, turns):
    target = Bench(loaded(job)).best_loss + within
    runs = {name: partial(time_to, target, command, job | keys) for name, keys in entrants.items()}
    (first, base), *others = in_turn(runs, turns).items()
    print(f"{title}: {first} {spread(base, unit=' s')}")
    for name, seconds in others:
        print(f"{title}: {name} {spread(seconds, unit=' s')}, {ratio(base, seconds)} as fast")


def loopback():
    squares = {"kind": "least-squares", "synthetic": {"features": 50}, "batch": "full"}
    job = a9a_job("ring", 4, "sorted", None)
    compare("a9a on loopback", "launch", job, 1e-3, {"plain": {}, "auto": AUTO}, 7)
    job = job | {"problem": squares}
    compare("least squares on loopback", "launch", job, 1e-10, {"plain": {}, "auto": AUTO}, 7)


def a9a():
    top_5 = {"compression": {"keep": 5}}
    entrants = {"rule: safe": top_5 | {"method": {"rule": "safe"}}, "auto": AUTO}
    for split in ("iid", "sorted"):
        job = a9a_job("exponential", 20, split, SLOW)
        more = {"no parameter": top_5, "auto with Top-5": AUTO | top_5}
        compare(f"20 nodes, {split}", "simulate", job, 1e-3, entrants | more, 1)
        compare(f"4 nodes, {split}", "launch", a9a_job("ring", 4, split, SLOW), 1e-3, entrants, 1)


if __name__ == "__main__":
    threadpool_limits(1)
    for part in sys.argv[1:] or ["busy", "loopback", "a9a"]:
        {"busy": busy, "loopback": loopback, "a9a": a9a}[part]()
