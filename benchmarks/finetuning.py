"""What `attach` adds to fine-tuning a pretrained model: memory, processor time and bytes.

python benchmarks/finetuning.py [--short] [--models NAME...] [--cases CASE...] [--device cuda]

Each case runs one script alone, and then as the nodes of a complete graph, with AdamW on random
tokens. The job has no key but the topology and the pace. Memory is the largest node's peak less the
bare script's, for each parameter of the model. Time is that of the whole process, from before
`attach` to after `close`. The models `8M` and `80M` are BERTs of that size, made from a config.
"""

import argparse
import json
import logging
import os
import subprocess
import sys
import tempfile
import time
from functools import wraps
from pathlib import Path

from runs import CEDNODE

MODELS = ["sentence-transformers/all-MiniLM-L6-v2", "distilbert/distilgpt2", "8M", "80M"]
WIDTHS = {"8M": (256, 5), "80M": (768, 9)}  # and layers
CASES = {  # nodes, pace, and whether only an adapter is trained
    "lora": (2, "own", True),
    "own": (2, "own", False),
    "own-3": (3, "own", False),
    "rounds": (2, "rounds", False),
    "alone": (1, "own", False),  # what a step costs a node that shares its device with no other
}
JOB = "topology: {{graph: complete, nodes: {}, links: {}}}\npace: {}\n{}"


def peak_memory():
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def make_model(name, has_adapter):
    import torch
    from transformers import AutoModel, BertConfig, BertModel

    if name in WIDTHS:
        width, layers = WIDTHS[name]
        config = BertConfig(
            vocab_size=16_000,
            hidden_size=width,
            num_hidden_layers=layers,
            num_attention_heads=width // 64,
            intermediate_size=4 * width,
        )
        torch.manual_seed(0)
        model = BertModel(config)
    else:
        model = AutoModel.from_pretrained(name)
        for p in model.parameters():  # or the peak would depend on which pages of the file are read
            p.data = p.data.clone()
    if has_adapter:
        from peft import LoraConfig, get_peft_model

        torch.seed()
        model = get_peft_model(model, LoraConfig(r=8))
    return model.train()


def time_checkpoints():
    """Returns a list, which gets the processor time of each part of a checkpoint."""
    from cednode.daemon.storage import saver
    from cednode.daemon.storage.folder import StateFolder

    seconds = []

    def timed(work):
        @wraps(work)
        def timed_work(*arguments):
            started = time.thread_time()
            try:
                return work(*arguments)
            finally:
                seconds.append(time.thread_time() - started)

        return timed_work

    saver.stage_checkpoint = timed(saver.stage_checkpoint)
    StateFolder.replace_checkpoint = timed(StateFolder.replace_checkpoint)
    return seconds


def be_node(name, has_adapter, is_attached, steps, rows, tokens, device, dtype):
    import torch

    model = make_model(name, has_adapter).to(device, getattr(torch, dtype))
    optimizer = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], 2e-5)
    figures = {"size": sum(p.numel() for p in model.parameters())}
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak of loading
    started = time.process_time()
    if is_attached:
        from cednode.library import bridge
        from cednode.torch import attach

        logging.basicConfig(level="INFO", format="%(message)s")
        checkpoints, peer = time_checkpoints(), attach(model, optimizer)
        tally = bridge._open_bridges[0].session.node.state.tally
        figures["start"] = tally.wire_bytes
    torch.manual_seed(peer.rank if is_attached else 0)
    ends = []
    for _ in range(steps):
        optimizer.zero_grad()
        ids = torch.randint(1000, 16_000, (rows, tokens), device=device)
        model(ids).last_hidden_state[..., :8].float().square().mean().backward()
        optimizer.step()
        if device != "cpu":
            torch.cuda.synchronize()
        ends.append(time.perf_counter())
    half = steps // 2
    figures["step"] = (ends[-1] - ends[half - 1]) / (steps - half)
    figures["training_peak"], figures["training"] = peak_memory(), time.process_time() - started
    if is_attached:
        sent = tally.wire_bytes
        peer.close()
        figures |= {"sent": sent, "end": tally.wire_bytes - sent, "checkpoints": sum(checkpoints)}
    figures["device_peak"] = 0 if device == "cpu" else torch.cuda.max_memory_allocated()
    figures |= {"peak": peak_memory(), "seconds": time.process_time() - started}
    print(f"\nfigures: {json.dumps(figures)}", flush=True)


def run(name, case, options, is_attached):
    nodes, pace, has_adapter = CASES[case]
    given = [getattr(options, key) for key in ("steps", "rows", "tokens", "device", "dtype")]
    node = [
        sys.executable,
        __file__,
        "--node",
        json.dumps([name, has_adapter, is_attached, *given]),
    ]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        (job := Path(folder, "job.yaml")).write_text(
            JOB.format(nodes, options.links, pace, options.keys)
        )
        launch = [
            *CEDNODE,
            "launch",
            job,
            "--out",
            folder,
            "--port",
            options.port,
            "--",
        ] * is_attached
        done = subprocess.run([*launch, *node], env=environment, capture_output=True, text=True)
        logs = [log.read_text() for log in Path(folder).glob("*/node.log")] or [done.stdout]
    if done.returncode:
        sys.exit("\n".join([*logs, done.stderr]))
    if options.verbose:
        print(logs[0])
    figures = [json.loads(log.split("figures: ")[-1].splitlines()[0]) for log in logs]
    return {key: max(each[key] for each in figures) for key in figures[0]}


def describe(bare, attached):
    def more(key):
        return (attached[key] - bare[key]) / bare["size"]

    def ratio(key):
        return attached[key] / bare[key]

    return (
        f"{bare['size'] / 1e6:.1f} million; {more('training_peak'):.1f} bytes a parameter in "
        f"training, {more('peak'):.1f} with the end"
        + f", {more('device_peak'):.1f} on the device"
        * bool(bare["device_peak"])
        + f"; {ratio('training'):.2f} times the processor time, {ratio('seconds'):.2f} with the "
        f"end, or {1e9 * more('seconds'):.0f} ns a parameter more; "
        f"{attached['checkpoints'] / attached['seconds']:.1%} in checkpoints; "
        f"a late step lasts {1000 * attached['step']:.1f} ms, and bare {1000 * bare['step']:.1f}; "
        f"sent {attached['start'] / 1e6:.3g} MB at the start, "
        f"{(attached['sent'] - attached['start']) / 1e6:.3g} in training, "
        f"{attached['end'] / 1e6:.3g} at the end"
    )


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--short", action="store_true", help="30 steps of the first model")
    parser.add_argument("--models", nargs="+")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--steps", type=int)
    parser.add_argument("--rows", type=int, default=4)
    parser.add_argument("--tokens", type=int, default=32)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--dtype", default="float32")
    parser.add_argument("--links", default="{latency: 25ms, bandwidth: 100Mbit}")
    parser.add_argument("--keys", default="", help="more of the job")
    parser.add_argument("--port", default="7001", help="the first")
    parser.add_argument("--verbose", action="store_true")
    options = parser.parse_args()
    options.steps = options.steps or (30 if options.short else 200)
    for name in options.models or MODELS[: 1 if options.short else None]:
        bare = {}  # by whether it has an adapter
        for case in options.cases:
            if (kind := CASES[case][2]) not in bare:
                bare[kind] = run(name, case, options, is_attached=False)
            attached = run(name, case, options, is_attached=True)
            print(f"{name}, {case}: {describe(bare[kind], attached)}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--node"]:
        be_node(*json.loads(sys.argv[2]))
    else:
        main()
