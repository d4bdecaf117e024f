"""How the time to read a data file grows with its rows, and a node's start on a large one."""

import json
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from timing import in_turn, ratio, seconds, spread

from cednode.problems.readers import Purpose, read_table
from cednode.problems.spec import Reading

FEW, MANY = 20_000, 200_000
_REPORTING = """
import atexit, runpy
atexit.register(lambda: print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
runpy.run_module("cednode", run_name="__main__")
"""


def write(path, rows):
    """Ten numbers a row; in CSV also five categories."""
    rng = np.random.default_rng(0)
    numbers, labels = rng.standard_normal((rows, 10)), rng.integers(2, size=rows)
    if path.suffix == ".npz":
        return np.savez(path, x=numbers, y=labels)
    if path.suffix == ".csv":
        cells, form = (
            np.c_[numbers, rng.integers(9, size=(rows, 5)), labels],
            "%.5f," * 10 + "c%d," * 5 + "%d",
        )
    else:
        cells, form = np.c_[labels, numbers], "%d" + "".join(f" {i + 1}:%.5f" for i in range(10))
    return np.savetxt(path, cells, form)


def start(job):
    """The seconds and the peak bytes of a node that takes one round."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-c", _REPORTING, "run", job, "--node=n0", "--out", out]
        started = time.perf_counter()
        peak = subprocess.run(command, check=True, capture_output=True).stdout
        return time.perf_counter() - started, 1024 * int(peak)


def large_files(folder):
    numbers = np.random.default_rng(0).standard_normal((1_000_000, 11))
    for kind, labels in (("least-squares", "%.6f"), ("logistic", "%d")):
        cells = numbers if kind == "least-squares" else np.c_[numbers[:, :10], numbers[:, 10] > 0]
        np.savetxt(path := folder / "large.csv", cells, "%.6f," * 10 + labels)
        job = {"topology": {"graph": "line", "nodes": 1}, "rounds": 1}
        job["problem"] = {"kind": kind, "data": str(path)}
        (folder / "job.yaml").write_text(json.dumps(job))
        plain = partial(seconds, partial(np.loadtxt, path, delimiter=","))
        found = in_turn({"node": partial(start, folder / "job.yaml"), "loadtxt": plain}, 3)
        times, peaks = zip(*found["node"], strict=True)
        print(
            f"{kind} on a million rows: a node takes {spread(times, unit=' s')}, "
            f"{ratio(times, found['loadtxt'])} numpy.loadtxt, and {max(peaks) >> 20} MiB"
        )


def main():
    with tempfile.TemporaryDirectory() as folder:
        large_files(Path(folder))
        for suffix in ("csv", "libsvm", "npz"):
            measures = {}
            for rows in (FEW, MANY):
                write(path := Path(folder, f"{rows}.{suffix}"), rows)
                measures[rows] = partial(
                    seconds, partial(read_table, path, Reading(), Purpose("classes"))
                )
            times = in_turn(measures, 3)
            print(
                f"{suffix}: {FEW:,} rows {spread(times[FEW], unit=' s')}, {MANY:,} rows "
                f"{spread(times[MANY], unit=' s')}, ratio {ratio(times[MANY], times[FEW])}"
            )


if __name__ == "__main__":
    main()
