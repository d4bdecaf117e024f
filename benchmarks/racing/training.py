"""One node's training loop, which is the same for all entrants, in threads or on a host."""

import json
import math
import os
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext
from pathlib import Path
from typing import NamedTuple

import torch

from cednode import CednodeError
from cednode.torch import attach
from racing.entrants import ENTRANTS, job_keys
from racing.mesh import Link, Mesh
from racing.tasks import TASKS, judge

NODES = 4
WARM_UP = 30
# Of a node that diverges, and of those that then lose it
FAILURES = (CednodeError, ConnectionError, torch.linalg.LinAlgError)
_SGD_OVER_ADAM = 30

_computing = threading.Lock()  # threads that take turns are faster than ones that fight for the GIL

torch.set_num_threads(1)


class Run(NamedTuple):
    task: str
    entrant: str
    setting: dict
    steps: int
    seed: int
    nodes: int = NODES  # more of them share the same batch


def train(run, mesh, topology, out, turn=None):
    """Returns the model that the user gets, and the seconds from the start until then."""
    task, kind, turn = TASKS[run.task], ENTRANTS[run.entrant].kind, turn or nullcontext()
    torch.set_flush_denormal(True)
    rows = [each.tensor_split(run.nodes)[mesh.rank] for each in task.rows()["train"]]
    rng = torch.Generator().manual_seed(1000 * run.seed + mesh.rank)

    def find_gradient():
        with turn:
            batch = torch.randint(len(rows[0]), (task.batch * NODES // run.nodes,), generator=rng)
            model.zero_grad()
            model(*(each[batch] for each in rows)).backward()

    with turn:
        torch.manual_seed(run.seed)
        model = task.model()
    find_gradient()
    optimizer = _optimizer(model, task, run.setting)
    scheduler = torch.optim.lr_scheduler.LambdaLR(
        optimizer,
        lambda step: min((step + 1) / WARM_UP, (run.steps - step) / (run.steps - WARM_UP)),
    )
    if kind:
        rival, joined = kind(optimizer, mesh, run.setting), nullcontext()
    else:
        job = Path(out, f"{mesh.rank}.yaml")
        job.write_text(json.dumps({"topology": topology, "tls": "off"} | job_keys(run.setting)))
        joined = attach(model, optimizer, job=job, node=f"n{mesh.rank}", out=out)
    with joined as peer:
        mesh.gather(b"!")
        started = time.perf_counter()
        for step in peer.steps(run.steps, scheduler) if peer else range(run.steps):
            find_gradient()
            optimizer.step() if peer else rival.step(step + 1, step + 1 == run.steps)
            scheduler.step()
    return model, time.perf_counter() - started


def _optimizer(model, task, setting):
    """Under SGD, `rate` is over 1 − β, so that the two can be tuned apart."""
    rate, beta = task.rate * setting["rate"], float(setting["beta"])
    if setting.get("sgd"):
        rate *= _SGD_OVER_ADAM * (1 - beta)
        return torch.optim.SGD(model.parameters(), rate, beta, fused=True)
    return torch.optim.AdamW(model.parameters(), rate, (beta, 0.99), fused=True)


def in_threads(run):
    """The validation loss and the test quality, with all nodes in this process."""
    port = 20_000 + 40 * (os.getpid() % 300)
    topology = {"graph": run.setting.get("graph", "complete"), "nodes": run.nodes, "port": port}

    def node(mesh):
        with closing(mesh):
            return train(run, mesh, topology, out, _computing)[0]

    with tempfile.TemporaryDirectory() as out, ThreadPoolExecutor(run.nodes) as pool:
        try:
            model, *_ = pool.map(node, Mesh.in_one_process(run.nodes, Link(1, 0)))
        except FAILURES as error:
            print(f"  {error}", flush=True)
            return math.nan, math.nan
    return judge(TASKS[run.task], model)
