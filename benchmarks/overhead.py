"""What `attach` adds to a script: processor time for a round, and memory.

python benchmarks/overhead.py [PARAMETERS]...

Three nodes on a ring train an MLP with SGD, and exchange Top-1% after every step. A node's own time
is that of its whole process, less that of the script's forward, backward and optimizer. It is the
median over the steps, which leaves out checkpoints.
"""

import json
import math
import subprocess
import sys
import tempfile
import time
import timeit
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import step
from runs import CEDNODE

from cednode.methods.attached.transforms.whitening import whitened

JOB = """
topology: {graph: ring, nodes: 3}
method: {local_steps: 1, lag: 0}
compression: {keep: 1%}
checkpoint_every: 1h
"""
TURNS = 2


def peak_memory():
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def be_node(size, is_attached):
    import torch
    from torch import nn

    from cednode.torch import attach

    torch.manual_seed(0)
    width = round(math.sqrt(size / 2))
    model = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, width))
    optimizer, scripts = torch.optim.SGD(model.parameters(), 0.01), 0.0

    def pause(*_):
        nonlocal scripts
        scripts += time.thread_time()

    def resume(*_):
        nonlocal scripts
        scripts -= time.thread_time()

    # These hooks bracket those of `attach`, so that the optimizer's own work is the script's.
    optimizer.register_step_pre_hook(pause)
    optimizer.register_step_post_hook(pause)
    if peer := is_attached and attach(model, optimizer):
        torch.manual_seed(peer.rank)
    optimizer.register_step_pre_hook(resume)
    optimizer.register_step_post_hook(resume)
    steps, warm_up = max(10, min(1000, 3 * 10**8 // size)), 8
    times = []
    for _ in range(warm_up + steps):
        started, scripts = time.process_time(), -time.thread_time()
        optimizer.zero_grad()
        (model(rows := torch.randn(32, width)) - rows).square().mean().backward()
        optimizer.step()
        pause()
        times.append((time.process_time() - started - scripts, scripts))
    own, script = np.median(times[warm_up:], axis=0).tolist()
    if peer:
        peer.close()
    print(json.dumps({"own": own, "script": script, "peak": peak_memory()}))


def attached(size):
    with tempfile.TemporaryDirectory() as folder:
        (job := Path(folder, "job.yaml")).write_text(JOB)
        node = ["--", sys.executable, __file__, "--attached", str(size)]
        launch = [*CEDNODE, "launch", job, "--out", folder, *node]
        subprocess.run(launch, check=True, capture_output=True)
        logs = Path(folder).glob("*/node.log")
        return [json.loads(log.read_text().splitlines()[-1]) for log in logs]


def bare_step(size):
    vectors = np.random.default_rng(0).standard_normal((6, size), np.float32)
    steps, times = step.cednode(vectors[:4], vectors[4:]), []
    for _ in range(max(15, min(300, 10**8 // size))):
        started = time.process_time()
        next(steps)
        times.append(time.process_time() - started)
    return median(times[5:])


def whitening(size):
    width = round(math.sqrt(size / 2))
    end, start = np.random.default_rng(0).standard_normal((2, 2 * width**2), np.float32)
    work = partial(whitened, end, start, [(width, width)] * 2, gain=4)
    return median(timeit.repeat(work, timer=time.process_time, number=1))


def main(sizes):
    for size in sizes:
        alone = subprocess.check_output([sys.executable, __file__, "--alone", str(size)])
        turns = [(bare_step(size), attached(size)) for _ in range(TURNS)]
        bare, nodes = median(each for each, _ in turns), [n for _, run in turns for n in run]
        own, script = (median(node[key] for node in nodes) for key in ("own", "script"))
        memory = (max(node["peak"] for node in nodes) - json.loads(alone)["peak"]) / size
        print(
            f"{size:,} parameters: a round takes {1000 * own:.3g} ms, the bare step "
            f"{1000 * bare:.3g} ms, the script's own {1000 * script:.3g} ms; less 1 ms, that is "
            f"{(own - 0.001) / bare:.2f} times the bare step; {memory:.0f} bytes a parameter; "
            f"whitening would add {1000 * whitening(size):.3g} ms",
            flush=True,
        )


if __name__ == "__main__":
    if sys.argv[1:2] in (["--attached"], ["--alone"]):
        be_node(int(sys.argv[2]), sys.argv[1] == "--attached")
    else:
        main(list(map(int, sys.argv[1:])) or [10**5, 2 * 10**6, 2 * 10**7])
