"""One of the four processes of race.py. For one seed, every setting trains the same model on the
same batches."""

import json
import math
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook

from cednode import Diverged
from cednode.torch import CedEF

TARGET, BATCH, TEST_EVERY, MOST_STEPS = 0.96, 32, 5, 800
rank, plan = int(sys.argv[1]), json.loads(sys.argv[2])

torch.manual_seed(0)
images, labels = map(torch.tensor, load_digits(return_X_y=True))
images = images.float() / 16
test, train = torch.randperm(len(labels)).tensor_split([450])
train = train.chunk(4)[rank]


@contextmanager
def cednode(model, setting):
    rule = "method: {rule: safe}\n" if "safe" in setting["kind"] else ""
    compression = f"compression: {{keep: {setting['level']}%}}\n"
    with tempfile.TemporaryDirectory(dir=plan["folder"]) as folder:
        job = Path(folder, "job.yaml")
        job.write_text(f"tls: off\ntopology: {plan['topology']}\n{compression}{rule}")
        with CedEF(
            model, setting["lr"], setting["momentum"], job=job, node=f"n{rank}", out=folder
        ) as optimizer:
            yield model, optimizer


@contextmanager
def ddp(model, setting):
    wrapped = nn.parallel.DistributedDataParallel(model)
    if setting["kind"] == "fp16":
        wrapped.register_comm_hook(None, default_hooks.fp16_compress_hook)
    elif "PowerSGD" in setting["kind"]:
        # It allows no fewer uncompressed steps than two.
        state = powerSGD_hook.PowerSGDState(None, setting["level"], start_powerSGD_iter=2)
        hook = powerSGD_hook.powerSGD_hook
        if "fp16" in setting["kind"]:
            state.orthogonalization_epsilon = 1e-4  # a column of zeros would become NaN
            hook = default_hooks.fp16_compress_wrapper(hook)
        wrapped.register_comm_hook(state, hook)
    yield wrapped, torch.optim.SGD(model.parameters(), setting["lr"], setting["momentum"])


@contextmanager
def training(setting):
    """The model, and a function that trains it for some steps."""
    torch.manual_seed(setting["seed"])
    model = nn.Sequential(
        nn.Linear(64, 512), nn.ReLU(), nn.Linear(512, 128), nn.ReLU(), nn.Linear(128, 10)
    )
    batches = torch.Generator().manual_seed(4 * setting["seed"] + rank)

    def train_for(wrapped, optimizer, steps):
        for _ in range(steps):
            batch = train[torch.randint(len(train), (BATCH,), generator=batches)]
            optimizer.zero_grad()
            nn.functional.cross_entropy(wrapped(images[batch]), labels[batch]).backward()
            optimizer.step()

    dist.barrier()  # so that no node of the last run is still listening
    with (cednode if "cednode" in setting["kind"] else ddp)(model, setting) as parts:
        yield model, partial(train_for, *parts)


def over_nodes(figure, how):
    dist.all_reduce(figures := torch.tensor(float(figure), dtype=torch.float64), how)
    return float(figures)


@torch.no_grad()
def accuracy(model):
    return (model(images[test]).argmax(dim=1) == labels[test]).double().mean()


def count_steps(setting, most=MOST_STEPS):
    """Until the worst node's model has the target accuracy."""
    with suppress(Diverged), training(setting) as (model, train_for):
        for step in range(TEST_EVERY, most + 1, TEST_EVERY):
            # A node that has diverged still takes part in the test, or the others would hang in it.
            own = -1
            with suppress(Diverged):
                train_for(TEST_EVERY)
                own = accuracy(model)
            if (worst := over_nodes(own, dist.ReduceOp.MIN)) >= TARGET:
                return step
            if worst < (0.3 if step >= 80 else 0):
                break
    return math.inf


def tune(search):
    """The choice with the fewest steps over all seeds."""
    best, fewest = search["choices"][0], MOST_STEPS * len(search["seeds"]) + 1
    for choice in search["choices"]:
        total = 0
        for seed in search["seeds"]:
            if total < fewest:
                total += count_steps(choice | {"seed": seed}, min(MOST_STEPS, fewest - total))
        if total < fewest:
            best, fewest = choice, total
    return best


def time_steps(setting):
    if setting["steps"] == math.inf:
        return math.inf
    with training(setting) as (model, train_for):
        dist.barrier()
        started = time.perf_counter()
        train_for(setting["steps"])
        seconds = time.perf_counter() - started
        assert accuracy(model) >= TARGET, setting
    return over_nodes(seconds, dist.ReduceOp.MAX)


dist.init_process_group("gloo", f"file://{plan['folder']}/rendezvous", rank=rank, world_size=4)
task = {"tune": tune, "count": count_steps, "time": time_steps}[plan["task"]]
print(json.dumps(list(map(task, plan["settings"]))))
dist.destroy_process_group()
