"""A round of a small model on a 4-node ring, beside bare gRPC and gloo.

`launch` has its nodes take turns on the cores. The rivals run both with and without that, and a
ratio is against their better way.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from runs import CEDNODE, SMALL, summary
from timing import in_turn, ratio, spread

from cednode.results.history import read_history
from cednode.testbed.supervisor import take_turns

ROUNDS, TURNS = 3000, 7
TOPOLOGY = "topology: {graph: ring, nodes: 4, port: 7410, metrics_port: 7420}\n"
RUN = f"{TOPOLOGY}rounds: {ROUNDS}\ncheckpoint_every: 1s"
FILES = {"winequality-red.csv": "least-squares", "heart_scale": "logistic", "a9a": "logistic"}
DATA = Path(os.environ.get("CEDNODE_PUBLIC_FILES", "examples"), "data").resolve()
QUIET = os.environ | {"GRPC_VERBOSITY": "NONE", "OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}


def rival(kind, rounds, in_turns):
    script = [sys.executable, Path(__file__).with_name("swap.py"), kind]
    start, processes = partial(subprocess.Popen, stdout=subprocess.PIPE, env=QUIET), []
    for rank in range(4):
        processes.append(start([*script, str(rank), "7400", str(rounds)]))
        if in_turns:
            take_turns(processes[-1].pid)
    return max(float(process.communicate()[0]) for process in processes)


def launched(problem=SMALL):
    return summary("launch", problem + RUN)["seconds"] / ROUNDS


def with_batches(name):
    problem = {"kind": FILES[name], "data": str(DATA / name), "batch": 32}
    return launched(f"problem: {json.dumps(problem)}\ncompression: {{keep: 2}}\n")


def started_one_by_one():
    with tempfile.TemporaryDirectory() as folder:
        (job := Path(folder, "job.yaml")).write_text(SMALL + RUN)
        run = [*CEDNODE, "run", job, "--out", folder]
        nodes = [
            subprocess.Popen([*run, f"--node=n{i}"], stderr=subprocess.DEVNULL) for i in range(4)
        ]
        assert [node.wait() for node in nodes] == [0] * 4
        return (
            max(read_history(h)[-1].seconds for h in Path(folder).glob("*/history.jsonl")) / ROUNDS
        )


def main():
    ours = {"cednode launch": launched, "cednode run": started_one_by_one}
    ours |= {name: partial(with_batches, name) for name in FILES}
    rivals = {
        kind + " in turns" * in_turns: partial(rival, kind, rounds, in_turns)
        for kind, rounds in (("grpc", ROUNDS), ("gloo", ROUNDS // 4))
        for in_turns in (False, True)
    }
    times = in_turn(ours | rivals, TURNS)
    for name, figures in times.items():
        print(f"{name:<20}{spread(figures, 1000, ' ms')}")
    swap, gloo = (
        min(times[kind], times[f"{kind} in turns"], key=statistics.median)
        for kind in ("grpc", "gloo")
    )
    for name in ours:
        print(f"{name} / swap {ratio(times[name], swap)}; gloo / {name} {ratio(gloo, times[name])}")


if __name__ == "__main__":
    main()
