"""One of the four processes of race.py. It trains the same model on the same batches with each
setting that it is given, and prints how long each took to the target."""

import json
import sys
import time
from pathlib import Path

import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook

from cednode import Diverged
from cednode.torch import CedEF

TARGET, BATCH = 0.96, 32
rank, plan = int(sys.argv[1]), json.loads(sys.argv[2])

torch.manual_seed(0)
images, labels = map(torch.tensor, load_digits(return_X_y=True))
images = images.float() / 16
test, train = torch.randperm(len(labels)).tensor_split([450])
train = train.chunk(4)[rank]
dist.init_process_group("gloo", plan["rendezvous"], rank=rank, world_size=4)


def trainer(model, setting, number):
    if setting["kind"] == "cednode":
        folder = Path(plan["folder"], str(number), str(rank))
        folder.mkdir(parents=True)
        compression = f"compression: {{keep: {setting['level']}%}}"
        (folder / "job.yaml").write_text(f"tls: off\ntopology: {plan['topology']}\n{compression}\n")
        return model, CedEF(
            model,
            setting["lr"],
            setting["momentum"],
            job=folder / "job.yaml",
            node=f"n{rank}",
            out=folder,
        )
    wrapped = nn.parallel.DistributedDataParallel(model)
    if setting["kind"] == "fp16":
        wrapped.register_comm_hook(None, default_hooks.fp16_compress_hook)
    elif setting["kind"] == "PowerSGD":
        state = powerSGD_hook.PowerSGDState(None, setting["level"], start_powerSGD_iter=2)
        wrapped.register_comm_hook(state, powerSGD_hook.powerSGD_hook)
    return wrapped, torch.optim.SGD(model.parameters(), setting["lr"], setting["momentum"])


def worst_accuracy(model):
    with torch.no_grad():
        accuracy = (model(images[test]).argmax(dim=1) == labels[test]).float().mean()
    dist.all_reduce(accuracy, dist.ReduceOp.MIN)
    return float(accuracy)


def run(setting, number):
    """A setting with `steps` is timed over just that many. One without looks for its number."""
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Linear(64, 512), nn.ReLU(), nn.Linear(512, 128), nn.ReLU(), nn.Linear(128, 10)
    )
    wrapped, optimizer = trainer(model, setting, number)
    batches = torch.Generator().manual_seed(rank)
    dist.barrier()
    started, reached = time.perf_counter(), None
    for step in range(1, 1 + setting.get("steps", plan["most"])):
        batch = train[torch.randint(len(train), (BATCH,), generator=batches)]
        optimizer.zero_grad()
        nn.functional.cross_entropy(wrapped(images[batch]), labels[batch]).backward()
        optimizer.step()
        if "steps" not in setting and step % 10 == 0:
            accuracy = worst_accuracy(model)
            reached = step if accuracy >= TARGET else None
            if reached or (step >= 50 and accuracy < 0.2):
                break
    seconds = time.perf_counter() - started
    getattr(optimizer, "close", lambda: None)()
    return {"steps": reached, "seconds": seconds, "accuracy": worst_accuracy(model)}


def guarded(setting, number):
    try:
        return run(setting, number)
    except Diverged:
        return {"steps": None}


print(json.dumps([guarded(setting, number) for number, setting in enumerate(plan["settings"])]))
dist.destroy_process_group()
