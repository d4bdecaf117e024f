"""Small runs of every kind, for the fixtures of stored checkpoints.

Their gradients need no sum of two numbers, so their bits are the same on every processor. To store
a new format, run `python -m tests.stored_runs FOLDER` with the code that writes it.
"""

import asyncio
import json
import shutil
import sys
from collections import ChainMap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import yaml

import cednode
from cednode.job import load_job
from cednode.library.asynchronous import Parts
from tests.cluster import train_in_this_process
from tests.support import models, write_libsvm

STORED_ROUND, LAST_ROUND, SIZE = 30, 60, 8
NODES = ("n0", "n1")
PROBLEM = {
    "kind": "least-squares",
    "data": "rows",
    "standardize": False,
    "intercept": False,
    "batch": 1,
}
RIVALS = ("ed", "choco", "deepsqueeze", "cedas", "beer", "motef")
JOBS = {
    "safe": {"problem": PROBLEM, "tolerance": 1e-12},
    "safe-randk": {"problem": PROBLEM, "compression": {"kind": "randk", "keep": 2}},
    "brisk": {"problem": PROBLEM, "method": {"rule": "brisk"}},
    "evict": {"problem": PROBLEM, "on_peer_loss": "evict", "tolerance": 1e-12},
    **{name: {"problem": PROBLEM, "method": name} for name in RIVALS},
    "loop": {},
    "optimizer": {},
}
NEWER_JOBS = {
    "fitted": {"problem": PROBLEM, "compression": {"kind": "sign", "block": 2, "values": "8bit"}},
    "lag": {
        "problem": PROBLEM,
        "method": {"local_steps": 3, "lag": 2},
        "compression": {"keep": 5, "values": "4bit"},
        "finish": "average",
        "on_peer_loss": "evict",
    },
    "auto": {"problem": PROBLEM, "method": {"lag": "auto"}, "compression": {"keep": "auto"}},
}
# The sums in a classifier's gradient may differ between processors, so its bits are not compared.
BOOSTED = {
    "problem": {"kind": "logistic", "data": "classes", "standardize": False, "intercept": False},
    "method": {"lag": 1},
}
ATTACHED = {"method": {"local_steps": 2, "lag": 1, "timed_steps": 1}, "rounds": 1000}
ANCHORED = ATTACHED | {"method": ATTACHED["method"] | {"gain": 2, "momentum": 0.5}}
WHITENED = ATTACHED | {"method": ATTACHED["method"] | {"gain": 4, "whiten": True}}
ON_MEAN = ATTACHED | {"method": ATTACHED["method"] | {"mean_gain": 4, "momentum": 0.5}}
SCRIPTS = {
    "attach": ATTACHED,
    "anchor": ANCHORED,
    "whiten": WHITENED,
    "mean": ON_MEAN,
    "untrained": ATTACHED,
}
ALL_JOBS = ChainMap(
    JOBS, NEWER_JOBS, SCRIPTS, {"boost": BOOSTED, "own": {"problem": PROBLEM, "pace": "own"}}
)


def run(name, folder, rounds, port):
    """Resumes what is in `folder/name`. Returns each node's model, in hexadecimal."""
    job = {"topology": {"graph": "line", "nodes": 2, "port": port}, "rounds": rounds}
    job |= {} if name == "ed" else {"compression": {"keep": 2}}
    (path := folder / "job.yaml").write_text(yaml.safe_dump(job | ALL_JOBS[name]))
    write_libsvm(folder / "rows", np.vstack([np.eye(SIZE), 2 * np.eye(SIZE)]), np.arange(2 * SIZE))
    write_libsvm(folder / "classes", np.vstack([np.eye(SIZE)] * 2), np.arange(2 * SIZE) % 2)
    if name in SCRIPTS:
        script = _attach_with_untrained if name == "untrained" else _attach
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda node: script(path, node, folder / name, rounds), NODES))
    elif name == "loop":
        asyncio.run(_loops(path, folder / name))
    elif name == "optimizer":
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda node: _optimize(path, node, folder / name), NODES))
    else:
        asyncio.run(train_in_this_process(load_job(path), folder / name))
    return {node: x.tobytes().hex() for node, x in models(folder / name).items()}


async def _loops(job, out):
    async def train(node):
        parts = Parts([SIZE], rule="brisk")
        joining = cednode.join_async(
            np.zeros(SIZE), job=job, node=node, out=out, lr=0.03, parts=parts
        )
        async with joining as member:
            while not member.done:
                gradient = member.x - np.arange(SIZE) ** member.rank
                await member.step(gradient, lr=3 / (100 + member.round))

    await asyncio.gather(*map(train, NODES))


def _optimize(job, node, out):
    import torch

    from cednode.torch import CedEF

    weights = torch.nn.Parameter(torch.zeros(SIZE))
    with CedEF([weights], lr=0.03, momentum=0.5, job=job, node=node, out=out) as optimizer:
        for _ in optimizer.steps(LAST_ROUND):
            weights.grad = weights.detach() - torch.arange(SIZE) ** optimizer.rank
            optimizer.step()


def _attach(job, node, out, steps):
    import torch

    from cednode.torch import attach

    model = torch.nn.ParameterList([torch.zeros(SIZE)])
    # With powers of two, a fused multiply-add gives the same bits.
    optimizer = torch.optim.SGD(model.parameters(), 1 / 16, momentum=0.5)
    scheduler = torch.optim.lr_scheduler.MultiStepLR(optimizer, [20, 40], 0.5)
    with attach(model, optimizer, job=job, node=node, out=out) as peer:
        for _ in peer.steps(steps, scheduler):
            model[0].grad = model[0].detach() - torch.arange(SIZE) ** peer.rank
            optimizer.step()
            scheduler.step()
            model[0].data.clamp_(max=2)


def _attach_with_untrained(job, node, out, steps):
    """Each node makes other tensors, and all of them shape the weights that it ends with."""
    import torch

    from cednode.torch import attach

    rank, model = NODES.index(node), torch.nn.Module()
    model.b, model.a = (torch.nn.Parameter(torch.zeros(SIZE // 2)) for _ in range(2))
    model.frozen = torch.nn.Parameter(torch.full((SIZE // 2,), 1.0 + rank), requires_grad=False)
    model.register_buffer("level", torch.tensor(3.0 * rank))
    model.register_buffer("count", torch.tensor(0))
    optimizer = torch.optim.SGD([model.a, model.b], 1 / 16, momentum=0.5)
    compiled = torch.compile(model, backend="eager")
    with attach(compiled, optimizer, job=job, node=node, out=out) as peer:
        for _ in peer.steps(steps):
            model.count += 1
            model.level += (1 + rank) / 8
            model.a.grad = model.a.detach() - model.frozen - model.count % 2
            model.b.grad = model.b.detach() - model.level
            optimizer.step()


def resume(stored, name, folder, port):
    """Returns what the run ends with now, and what it did with the code that stored it."""
    shutil.copytree(stored / name, folder / name)
    expected = json.loads((stored / "models.json").read_text())[name]
    return run(name, folder, LAST_ROUND, port), expected


def store(stored, scratch, names):
    known = stored / "models.json"
    expected = json.loads(known.read_text()) if known.exists() else {}
    for name in names:
        run(name, scratch, STORED_ROUND, port=7001)
        for node in NODES:
            (stored / name / node).mkdir(parents=True)
            shutil.copy(scratch / name / node / "checkpoint", stored / name / node)
        expected[name] = run(name, scratch, LAST_ROUND, port=7001)
    known.write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    (scratch := Path(sys.argv[1], "scratch")).mkdir(parents=True)
    store(Path(sys.argv[1]), scratch, sys.argv[2:] or ALL_JOBS)
    shutil.rmtree(scratch)
