"""examples/lora on its slow links, beside pooled training and the same steps with no network.

python benchmarks/lora.py [--steps N] [--model NAME] [--job KEYS_AS_YAML] [ENTRANT]...

| entrant | is |
|---|---|
| sites | the three sites under `launch` |
| alone | the same three processes side by side, without the callback |
| pooled, pooled:RATE | one process with all rows, and the three batches as one |

The texts are Shakespeare, Python's language reference, and the licenses of a Debian system.
"""

import argparse
import json
import os
import runpy
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from pydoc_data.topics import topics

import yaml
from runs import CEDNODE

EXAMPLE = Path(__file__).absolute().parents[1] / "examples/lora"
SCRIPT = str(EXAMPLE / "train.py")
SHAKESPEARE = Path(os.environ.get("CEDNODE_PUBLIC_FILES", "examples"), "data/shakespeare.txt")
NODES = ("n0", "n1", "n2")
ONE_THREAD = {"OMP_NUM_THREADS": "1"}
SHOWN = ("rounds", "auto", "sent")  # of the lines that `launch` prints

parser = argparse.ArgumentParser(usage=__doc__)
parser.add_argument("entrants", nargs="*", default=["sites", "alone", "pooled"])
parser.add_argument("--steps", type=int, default=200)
parser.add_argument("--model", default="distilbert/distilgpt2")
parser.add_argument("--job", type=yaml.safe_load, default={})
parser.add_argument("--be", help=argparse.SUPPRESS)


def write_texts(folder):
    licenses = sorted(p for p in Path("/usr/share/common-licenses").iterdir() if not p.is_symlink())
    texts = (
        SHAKESPEARE.read_text()[:200_000],
        "".join(dict.fromkeys(topics.values()))[:150_000],
        "".join(path.read_text() for path in licenses)[:100_000],
    )
    for node, text in zip(NODES, texts, strict=True):
        Path(folder, f"{node}.txt").write_text(text, encoding="utf-8")


def rows_by_node(example, model, nodes):
    tokenizer = example["AutoTokenizer"].from_pretrained(model)
    return [example["rows_of"](f"{node}.txt", tokenizer) for node in nodes]


def train(entrant, options):
    """In a process of its own. Leaves an adapter, and the seconds of `trainer.train()`."""
    example, node = runpy.run_path(SCRIPT), os.environ.get("CEDNODE_NODE")
    nodes, folder = [node] if node else NODES, Path(entrant, node or NODES[0])
    rows = [row for own, _ in rows_by_node(example, options.model, nodes) for row in own]
    arguments = example["arguments"](str(folder), options.steps)
    arguments.per_device_train_batch_size *= len(nodes)
    if ":" in entrant:
        arguments.learning_rate = float(entrant.partition(":")[2])
    callbacks = [example["CednodeCallback"](weight=len(rows))] if entrant == "sites" else []
    model = example["with_adapter"](options.model)
    trainer = example["Trainer"](model, arguments, train_dataset=rows, callbacks=callbacks)
    began = time.monotonic()
    trainer.train()
    seconds = time.monotonic() - began
    trainer.save_model()
    (folder / "seconds.json").write_text(json.dumps(seconds))


def score(options):
    """In a process of its own. Prints the loss on every third held-out row, and by site."""
    from peft import PeftModel

    example = runpy.run_path(SCRIPT)
    held_out = [rows[::3] for _, rows in rows_by_node(example, options.model, NODES)]
    for name in (*(each for each in options.entrants if each != "alone"), "untrained"):
        model = example["AutoModelForCausalLM"].from_pretrained(options.model)
        if name != "untrained":
            model = PeftModel.from_pretrained(model, f"{name}/{NODES[0]}")
        trainer = example["Trainer"](model, example["arguments"]("scores", 1))
        trainer.args.prediction_loss_only = True
        losses = [trainer.predict(rows).metrics["test_loss"] for rows in held_out]
        mean = sum(loss * len(rows) for loss, rows in zip(losses, held_out, strict=True))
        each = ", ".join(f"{loss:.3f}" for loss in losses)
        print(f"{name}: held-out loss {mean / sum(map(len, held_out)):.4f} ({each})", flush=True)


def run(entrant, command, folder, job):
    """Returns what `launch` has said of the run."""
    command = [*command, "--be", entrant]
    if entrant == "sites":
        Path(folder, "job.yaml").write_text(yaml.safe_dump(job))
        launch = [*CEDNODE, "launch", "job.yaml", "--out", "out", "--", *command]
        started = [(launch, ONE_THREAD)]
    elif entrant == "alone":
        started = [(command, ONE_THREAD | {"CEDNODE_NODE": node}) for node in NODES]
    else:
        started = [(command, {})]
    with tempfile.TemporaryFile("w+") as log:
        processes = [
            subprocess.Popen(each, cwd=folder, env=os.environ | more, stdout=log, stderr=log)
            for each, more in started
        ]
        codes = [process.wait() for process in processes]
        log.seek(0)
        if any(codes):
            sys.exit(log.read())
        return [" ".join(line.split()) for line in log if line.startswith(SHOWN)]


def main(options):
    job = yaml.safe_load((EXAMPLE / "job.yaml").read_text()) | options.job
    command = [sys.executable, Path(__file__).absolute(), *sys.argv[1:]]
    with tempfile.TemporaryDirectory() as folder:
        write_texts(folder)
        for entrant in options.entrants:
            began, used = time.monotonic(), sum(os.times()[2:4])
            facts = run(entrant, command, folder, job)
            seconds, used = time.monotonic() - began, sum(os.times()[2:4]) - used
            results = sorted(Path(folder, entrant).iterdir())
            longest = max(json.loads((each / "seconds.json").read_text()) for each in results)
            saved = {(each / "adapter_model.safetensors").read_bytes() for each in results}
            print(
                f"{entrant}: train() {longest:.1f} s, the whole command {seconds:.1f} s, "
                f"processor {used:.0f} s, different adapters {len(saved)}, "
                f"load {os.getloadavg()[0]:.1f}",
                *facts,
                sep="\n  ",
                flush=True,
            )
        subprocess.run([*command, "--be", "score"], cwd=folder, check=True)


if __name__ == "__main__":
    given = parser.parse_args()
    if given.be == "score":
        score(given)
    elif given.be:
        train(given.be, given)
    else:
        main(given)
