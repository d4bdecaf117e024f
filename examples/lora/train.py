"""Fine-tunes a language model with LoRA. Each site has a text of its own.

cednode launch job.yaml --out out -- python train.py "{node}.txt"
"""

import argparse
import os
from pathlib import Path

from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM, AutoTokenizer, Trainer, TrainingArguments

from cednode.transformers import CednodeCallback

CONTEXT = 64  # tokens in a row

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("text", help="this site's file; {node} stands for its id")
parser.add_argument("--model", default="distilbert/distilgpt2", help="on the hub, or a folder")
parser.add_argument("--steps", type=int, default=200)
parser.add_argument("--save", default="adapters/{node}", help="the folder for the result")


def rows_of(path, tokenizer):
    """Returns the rows to train on, and the last tenth, which is held out."""
    tokens = tokenizer(Path(path).read_text(encoding="utf-8"), verbose=False)["input_ids"]
    pieces = [tokens[at : at + CONTEXT] for at in range(0, len(tokens) - CONTEXT + 1, CONTEXT)]
    if len(pieces) < 10:
        parser.error(f"{path} has {len(tokens)} tokens, and needs at least {10 * CONTEXT}")
    rows = [{"input_ids": piece, "labels": piece} for piece in pieces]
    return rows[: -(len(rows) // 10)], rows[-(len(rows) // 10) :]


def with_adapter(name):
    config = LoraConfig(r=8, lora_alpha=16, task_type="CAUSAL_LM")
    return get_peft_model(AutoModelForCausalLM.from_pretrained(name), config)


def arguments(folder, steps, **changes):
    settings = {
        "max_steps": steps,
        "per_device_train_batch_size": 2,
        "learning_rate": 2e-3,
        "warmup_steps": steps // 20,
        "logging_steps": 20,
        "save_strategy": "no",  # the node has checkpoints of its own
        "disable_tqdm": True,
        "report_to": [],
    }
    return TrainingArguments(folder, **settings | changes)


if __name__ == "__main__":
    options, node = parser.parse_args(), os.environ.get("CEDNODE_NODE", "")
    tokenizer = AutoTokenizer.from_pretrained(options.model)
    rows, held_out = rows_of(options.text.replace("{node}", node), tokenizer)
    trainer = Trainer(
        with_adapter(options.model),
        arguments(options.save.replace("{node}", node), options.steps),
        train_dataset=rows,
        callbacks=[CednodeCallback(weight=len(rows))],  # the only line that one machine lacks
    )
    trainer.train()
    trainer.save_model()
    print(f"held-out loss {trainer.evaluate(held_out)['eval_loss']:.3f}")
