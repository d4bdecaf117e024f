"""A node's memory and start-up time, and how time grows with the size of a job."""

import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

from runs import CEDNODE, SMALL, summary
from timing import in_turn, ratio, spread

sys.path.append(str(Path(__file__).parent.parent))
from tests.cluster import peak_memory

NOISE = '''
import numpy as np

class Bowl:
    """A float32 objective that holds nothing, so that the memory is the node's own."""
    def __init__(self, context): self.size = context.options["size"]
    def initial(self): return np.zeros(self.size, np.float32)
    def loss(self, x): return 0.0
    def gradient(self, x, rng):
        gradient = rng.random(self.size, np.float32)
        gradient += x
        return gradient
'''


def bowl(folder, size):
    Path(folder, "bowl.py").write_text(NOISE)
    problem = f"{{kind: 'bowl:Bowl', folder: '{folder}', options: {{size: {size}}}}}"
    return f"problem: {problem}\nmethod: {{lr: 0.01}}\ncompression: {{keep: 1%}}\n"


def run_ring(job, nodes):
    """The largest peak of memory, and the seconds until the first node, started alone, listens."""
    with tempfile.TemporaryDirectory() as folder:
        topology = f"topology: {{graph: ring, nodes: {nodes}, port: 7440, metrics_port: 7450}}\n"
        (path := Path(folder, "job.yaml")).write_text(job + topology)
        start = partial(subprocess.Popen, stderr=subprocess.DEVNULL)
        started, ready = time.perf_counter(), None
        processes = [start([*CEDNODE, "run", path, "--out", folder, "--node=n0"])]
        while ready is None and processes[0].poll() is None:
            time.sleep(0.01)
            with suppress(OSError), socket.create_connection(("127.0.0.1", 7440)):
                ready = time.perf_counter() - started
        processes += [
            start([*CEDNODE, "run", path, "--out", folder, f"--node=n{i}"]) for i in range(1, nodes)
        ]
        peak = 0
        while any(process.poll() is None for process in processes):
            peak = max(peak, *(peak_memory(process.pid) for process in processes))
            time.sleep(0.05)
        assert not any(process.returncode for process in processes)
    return peak, ready


def growth(label, job_of, small):
    def seconds(size):
        return summary("simulate", job_of(size))["seconds"]

    times = in_turn({size: partial(seconds, size) for size in (small, 10 * small)}, 3)
    print(
        f"{label}, {small:,} to {10 * small:,}: {ratio(times[10 * small], times[small])} the time"
    )


def main():
    peaks, ready = zip(*(run_ring(SMALL + "rounds: 300\n", 4) for _ in range(3)), strict=True)
    print(
        f"small model: {spread(peaks, 2**-20, ' MiB')}, listening after {spread(ready, unit=' s')}"
    )
    with tempfile.TemporaryDirectory() as folder:
        peak, _ = run_ring(bowl(folder, 10**7) + "rounds: 60\n", 3)
        print(f"10,000,000 float32 parameters: {peak / 10**7:.1f} bytes a parameter")
        pair = "topology: {graph: ring, nodes: 3}\n"
        growth("parameters", lambda size: f"{bowl(folder, size)}{pair}rounds: 8", 10**6)
    growth("nodes", lambda size: f"{SMALL}topology: {{graph: ring, nodes: {size}}}\nrounds: 8", 100)
    growth("rounds", lambda size: f"{SMALL}{pair}rounds: {size}", 300)
    many = summary("launch", SMALL + "topology: {graph: torus, nodes: 64}\nrounds: 50")
    print(
        f"{len(many['nodes'])} real processes: {many['rounds']} rounds in {many['seconds']:.1f} s"
    )


if __name__ == "__main__":
    main()
