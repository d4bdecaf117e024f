"""Scripts under `attach` that are killed, and end with the bits of an undisturbed run."""

from itertools import count

import pytest
import torch

from cednode.methods.attached.anchor import Anchor
from cednode.torch import attach
from tests.pytorch.nodes import (
    HIDING,
    MEAN,
    ONE_STEP_OVER,
    OUTER,
    OVERLAP,
    WHITE,
    assert_same_bits,
    in_threads,
    launch,
    pull,
)

PLAIN = {"method": {"local_steps": 1, "lag": 0, "timed_steps": 2}, "compression": {"keep": "30%"}}
HEAD = """
    import os, random, sys, time, numpy as np, torch
    from torch import nn
    from torch.utils.data import DataLoader, TensorDataset
    from cednode.torch import attach

    out, node = os.environ["CEDNODE_OUT"], os.environ["CEDNODE_NODE"]
    rank, kills = int(node[1]), dict(kill.split("=") for kill in sys.argv[1:])

    def may_die(place):
        time.sleep(0.02)  # so that there are checkpoints
        if node in kills.get(str(place), "") and not os.path.exists(f"{out}/{node}-{place}"):
            open(f"{out}/{node}-{place}", "w").close()
            os.kill(os.getpid(), 9)

    def save(model):
        torch.save(model.state_dict(), f"{out}/{node}.pt")

    torch.manual_seed(rank), np.random.seed(rank), random.seed(rank)
    model = nn.Sequential(nn.Linear(4, 6), nn.BatchNorm1d(6), nn.Dropout(0.2), nn.Linear(6, 1))
    optimizer = torch.optim.AdamW(model.parameters(), 0.01)
    rows = torch.randn(96 + 16 * rank, 4) + rank
    data = TensorDataset(rows, rows[:, :1] - rows[:, 1:2])
"""
EPOCHS = """
    workers = {"num_workers": 2, "persistent_workers": rank == 1}
    loader = DataLoader(data, 8, shuffle=True, **workers)
    scaler = torch.amp.GradScaler("cpu", growth_interval=4)
    with attach(model, optimizer) as peer:
        scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, total_steps=28)
        for epoch in peer.epochs(4, scheduler, scaler):
            print("epoch", epoch, flush=True)
            for number, (inputs, targets) in enumerate(peer.batches(loader)):
                may_die(peer.step)
                noise = 0.1 * random.random() * np.random.rand()
                scaler.scale((model(inputs + noise) - targets).square().mean()).backward()
                if number % 2:
                    scaler.step(optimizer)
                    scaler.update()
                    optimizer.zero_grad()
                    scheduler.step()
                    model[0].weight.data.clamp_(-0.4, 0.4)
            with torch.no_grad():
                errors = [model.eval()(x) - y for x, y in peer.batches(DataLoader(data, 64))]
            model.train()
            peer.report(error=torch.cat(errors).abs().mean())
        may_die("end")
    save(model)
"""
PLAIN_LOOP = """
    peer = attach(model, optimizer)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.7)
    for epoch in range(3):
        for inputs, targets in DataLoader(data, 8, shuffle=True):
            may_die(peer.step)
            optimizer.zero_grad()
            (model(inputs) - targets).square().mean().backward()
            optimizer.step()
        scheduler.step()
    peer.close()
    save(model)
"""
LIGHTNING = """
    import glob, lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = model

        def training_step(self, batch, number):
            may_die(self.global_step)
            return (self.model(batch[0]) - batch[1]).square().mean()

        def configure_optimizers(self):
            return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.7)]

    folder = f"{out}/{node}/lightning"
    trainer = lightning.Trainer(
        max_epochs=3, gradient_clip_val=1.0, default_root_dir=folder, logger=False,
        enable_progress_bar=False, accelerator="cpu",
    )
    with attach(model, optimizer) as peer:
        last = max(glob.glob(folder + "/checkpoints/*.ckpt"), default=None)
        print("from", last and "a checkpoint")
        trainer.fit(Module(), DataLoader(data, 8), ckpt_path=last)
    save(model)
"""
TRAINER = """
    import transformers
    from transformers.trainer_utils import get_last_checkpoint

    class Killer(transformers.TrainerCallback):
        def on_step_begin(self, args, state, control, **more):
            may_die(state.global_step)

    shape = dict(vocab_size=9, n_positions=8, n_embd=8, n_layer=1, n_head=1)
    model = transformers.GPT2LMHeadModel(transformers.GPT2Config(**shape))
    optimizer = torch.optim.AdamW(model.parameters(), 0.01)
    texts = [{"input_ids": row, "labels": row} for row in torch.randint(9, (96, 8))]
    os.makedirs(folder := f"{out}/{node}/trainer", exist_ok=True)
    arguments = transformers.TrainingArguments(
        folder, max_steps=36, save_steps=12, per_device_train_batch_size=4, use_cpu=True,
        gradient_accumulation_steps=2, report_to=[], disable_tqdm=True,
    )
    with attach(model, optimizer) as peer:
        trainer = transformers.Trainer(
            model, arguments, train_dataset=texts, optimizers=(optimizer, None), callbacks=[Killer]
        )
        print("from", (last := get_last_checkpoint(folder)) and "a checkpoint")
        trainer.train(resume_from_checkpoint=last)
    save(model)
"""


def disturbed_and_not(cluster, script, kills, plan):
    """Returns the logs of the disturbed run."""
    runs = []
    for out, arguments in (("calm", []), ("killed", kills)):
        output, logs = launch(cluster, HEAD + script, *arguments, out=out, **plan)
        runs += [torch.load(cluster.out / f"n{rank}.pt") for rank in range(2)]
    assert output.count("restart") == sum(kill.count("n", kill.index("=")) for kill in kills)
    assert_same_bits(runs[1:], runs[:1] * 3)
    return logs


@pytest.mark.parametrize(
    "plan",
    [PLAIN, HIDING, OVERLAP, WHITE, MEAN],
    ids=["plain", "hiding", "overlap", "white", "mean"],
)
def test_epochs_with_workers_accumulation_a_scaler_and_a_clamp(cluster, plan):
    logs = disturbed_and_not(cluster, EPOCHS, ["1=n1", "10=n1", "18=n0n1", "end=n0"], plan)
    assert logs[0].count("epoch 0") == 1
    assert "passed over" not in "".join(logs)


def test_a_plain_loop_is_told_at_once_and_passes_over_what_is_done(cluster):
    _, log = disturbed_and_not(cluster, PLAIN_LOOP, ["20=n1"], ONE_STEP_OVER)
    assert log.count("the script's loop has started from its beginning") == 1


@pytest.mark.parametrize("script", [LIGHTNING, TRAINER], ids=["lightning", "trainer"])
def test_a_framework_trains_and_resumes_from_its_own_checkpoint(cluster, monkeypatch, script):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    _, log = disturbed_and_not(cluster, script, ["20=n1"], HIDING)
    assert "from a checkpoint" in log
    assert "passed over" not in log


def test_ctrl_c_while_the_weights_are_renewed_saves_nothing_of_them(cluster, monkeypatch):
    def train(rank, **place):
        model = torch.nn.ParameterList([torch.zeros(4)])
        optimizer = torch.optim.SGD(model.parameters(), 0.1)
        with attach(model, optimizer, **place) as peer:
            for step in peer.steps(30):
                pull(model[0], step % 7)
                optimizer.step()
        return model.state_dict()

    def half_done(anchor):
        renew(anchor)
        if next(calls) == 5:
            anchor.arrays()["trailing"][:2] = 1000
            raise KeyboardInterrupt

    calm = in_threads(cluster, train, 1, cluster.folder / "calm", **OUTER)
    renew, calls = Anchor.renew, count()
    monkeypatch.setattr(Anchor, "renew", half_done)
    with pytest.raises(KeyboardInterrupt):
        in_threads(cluster, train, 1, **OUTER)
    assert_same_bits(in_threads(cluster, train, 1, **OUTER), calm)
