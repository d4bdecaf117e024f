"""What a fork costs in a script that is a node: a bare child, and a DataLoader's workers."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from runs import CEDNODE

CHILDREN, EPOCHS = 500, 6


def train():
    import torch

    from cednode.torch import CedEF

    model = torch.nn.Linear(8, 1)
    optimizer = CedEF(model, lr=0.01)

    def step(rows):
        optimizer.zero_grad()
        model(rows).square().mean().backward()
        optimizer.step()

    for workers, persistent in [(0, False), (2, False), (2, True)]:
        options = {"num_workers": workers, "persistent_workers": persistent}
        loader, times = torch.utils.data.DataLoader(torch.randn(640, 8), 16, **options), []
        for _ in range(EPOCHS):
            started = time.monotonic()
            for rows in loader:
                step(rows)
            times.append(time.monotonic() - started)
        print(
            f"an epoch with {options}: {statistics.median(times):.2f} s, at most {max(times):.2f}"
        )

    statuses, times = [], []
    for _ in range(CHILDREN):
        step(torch.randn(16, 8))
        if optimizer.rank == 0:
            started = time.monotonic()
            (child := torch.multiprocessing.get_context("fork").Process()).start()
            child.join()
            statuses.append(child.exitcode)
            times.append(1000 * (time.monotonic() - started))
    if times:
        print(f"{statuses.count(0)} of {CHILDREN} children exit with status 0,", end=" ")
        print(f"after {statistics.median(times):.0f} ms, at most {max(times):.0f}")


def main():
    with tempfile.TemporaryDirectory() as folder:
        (job := Path(folder, "job.yaml")).write_text("topology: {graph: line, nodes: 2}\n")
        launch = [*CEDNODE, "launch", job, "--out", folder, "--", sys.executable, __file__]
        subprocess.run(launch, check=True, capture_output=True)
        print(Path(folder, "n0/node.log").read_text(), end="")


if __name__ == "__main__":
    train() if "CEDNODE_NODE" in os.environ else main()
