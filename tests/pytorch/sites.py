"""Runs a Trainer as each node of a job, in processes, since threads share Accelerate's state.

They are forked from one that has imported transformers, which takes longer than they train.
"""

import multiprocessing
import os
import signal
import time
from pathlib import Path

import torch
from peft import LoraConfig, get_peft_model
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import (
    GPT2Config,
    GPT2LMHeadModel,
    PreTrainedTokenizerFast,
    Trainer,
    TrainerCallback,
    TrainingArguments,
)

from cednode.transformers import CednodeCallback
from tests.cluster import wait_for

WORDS = 24

_processes = multiprocessing.get_context("forkserver")
_processes.set_forkserver_preload([__name__])


def tiny_model(words=WORDS, width=16):
    torch.manual_seed(0)
    shape = {"n_positions": 64, "n_embd": width, "n_layer": 1, "n_head": 2}
    return GPT2LMHeadModel(GPT2Config(vocab_size=words, bos_token_id=0, eos_token_id=0, **shape))


def save_tiny_model(folder):
    """With a tokenizer whose tokens are bytes."""
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    letters = Tokenizer(models.BPE({letter: at for at, letter in enumerate(alphabet)}, []))
    letters.pre_tokenizer, letters.decoder = pre_tokenizers.ByteLevel(), decoders.ByteLevel()
    PreTrainedTokenizerFast(tokenizer_object=letters).save_pretrained(folder)
    tiny_model(len(alphabet)).save_pretrained(folder)


def with_lora(model, seed=0, **settings):
    torch.manual_seed(seed)
    targets = {"target_modules": ["c_attn", "c_fc"], "fan_in_fan_out": True}
    return get_peft_model(model, LoraConfig(r=2, task_type="CAUSAL_LM", **targets | settings))


def rows_of(rank, count):
    """Each site counts upwards in words of its own."""
    starts = torch.randint(8, (count, 1), generator=torch.Generator().manual_seed(rank))
    return [{"input_ids": r, "labels": r} for r in (starts + torch.arange(8)) % 8 + 8 * rank]


def folder_of_trainer():
    return Path(os.environ["CEDNODE_OUT"], "trainer-" + os.environ["CEDNODE_NODE"])


def make_trainer(rank, *callbacks, model=None, rows=40, ours=CednodeCallback, **changes):
    settings = {
        "per_device_train_batch_size": 4,
        "learning_rate": 0.01,
        "save_strategy": "no",
        "use_cpu": True,
        "disable_tqdm": True,
        "report_to": [],
    }
    return Trainer(
        model or with_lora(tiny_model(), seed=rank),
        TrainingArguments(str(folder_of_trainer()), **settings | changes),
        train_dataset=rows_of(rank, rows),
        eval_dataset=rows_of(rank, 4),
        callbacks=[*filter(None, [ours]), *callbacks],
    )


class Watch(TrainerCallback):
    """Notes the steps that are computed, and may slow them down."""

    def __init__(self, seconds=0.0):
        self.steps, self.rates, self._seconds = [], [], seconds

    def on_pre_optimizer_step(self, args, state, control, optimizer, model, **_):
        if any(p.grad is not None for p in model.parameters()):
            self.steps.append(state.global_step)
            self.rates.append(optimizer.param_groups[0]["lr"])
            time.sleep(self._seconds)


class Killer(TrainerCallback):
    """Once before each of these steps."""

    def __init__(self, *steps):
        self._steps = steps

    def on_step_begin(self, args, state, control, **_):
        if due := [step for step in self._steps if step <= state.global_step]:
            die_once(max(due))


def die_once(name):
    if not (mark := Path(f"{folder_of_trainer()}-died-{name}")).exists():
        mark.touch()
        os.kill(os.getpid(), signal.SIGKILL)


def trained_weights(model):
    return {name: p.detach().clone() for name, p in model.named_parameters() if p.requires_grad}


def in_processes(cluster, train, nodes=2, out="out", ranks=None, **keys):
    """Returns what `train` returns for each rank, and the logs. A killed one starts again."""
    job = cluster.job(nodes=nodes, **{"problem": None, "rounds": None, "compression": None} | keys)
    cluster.out = out = cluster.folder / out
    out.mkdir(exist_ok=True)
    ranks = ranks or range(nodes)

    def start(rank):
        (process := _processes.Process(target=_be_site, args=(train, job, out, rank))).start()
        return process

    def have_ended():
        for rank, process in running.items():
            if process.exitcode == -signal.SIGKILL:
                running[rank] = start(rank)
            assert not running[rank].exitcode, (out / f"{rank}.log").read_text()
        return all(process.exitcode == 0 for process in running.values())

    running = {rank: start(rank) for rank in ranks}
    try:
        wait_for(have_ended)
    finally:
        for process in running.values():
            process.kill()
            process.join()
    results = [torch.load(out / f"{rank}.pt", weights_only=False) for rank in ranks]
    return results, "".join((out / f"{rank}.log").read_text() for rank in ranks)


def _be_site(train, job, out, rank):
    os.environ |= {"CEDNODE_JOB": str(job), "CEDNODE_NODE": f"n{rank}", "CEDNODE_OUT": str(out)}
    with (out / f"{rank}.log").open("a") as log:
        for stream in (1, 2):
            os.dup2(log.fileno(), stream)
    torch.set_num_threads(1)
    torch.save(train(rank), out / f"{rank}.pt")
