"""The quality of the PyTorch examples under `attach`, beside the same scripts under DDP.

python benchmarks/parity.py [fashion | characters]... [ddp | loopback | slow | JOB_KEYS_AS_YAML]...
"""

import copy
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

import yaml
from runs import CEDNODE

EXAMPLES = Path(__file__).absolute().parents[1] / "examples"
TEXT = Path(os.environ.get("CEDNODE_PUBLIC_FILES", "examples"), "data/shakespeare.txt").absolute()
ARGUMENTS = {"fashion": [], "characters": [TEXT]}
NODES = 4
RING = {"graph": "ring", "nodes": NODES}
JOBS = {
    "loopback": {},
    "slow": {"topology": RING | {"links": {"latency": "25ms", "bandwidth": "10Mbit"}}},
}


def be_ddp_rank(rank, folder, script):
    """Runs the example with DDP in the place of `attach`."""
    import torch

    import cednode.torch

    class Replica:
        shard = cednode.torch.Attachment.shard

        def __init__(self, model, optimizer):
            self.rank, self.world_size, self._model = rank, NODES, model
            model.forward = torch.nn.parallel.DistributedDataParallel(copy.copy(model)).forward
            self.epochs = self.steps = lambda count, *stateful: range(count)
            self.batches = iter

        def close(self):
            del self._model.forward

    store = f"file://{folder}/store"
    torch.distributed.init_process_group("gloo", store, rank=rank, world_size=NODES)
    cednode.torch.attach = Replica
    runpy.run_path(script)
    torch.distributed.destroy_process_group()


def under_ddp(command, folder):
    alone = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
    ranks = [
        subprocess.Popen(
            [sys.executable, __file__, "--rank", str(rank), folder, *command],
            env=alone,
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in range(NODES)
    ]
    first, *_ = [rank.communicate()[0] for rank in ranks]
    return first.strip()


def under_attach(command, folder, keys):
    (job := Path(folder, "job.yaml")).write_text(yaml.safe_dump({"topology": RING} | keys))
    launch = [*CEDNODE, "launch", job, "--out", folder, "--", sys.executable, *command]
    shown = subprocess.run(launch, check=True, capture_output=True, text=True).stdout.splitlines()
    (result,) = {log.read_text().splitlines()[-1] for log in Path(folder).glob("*/node.log")}
    facts = [" ".join(line.split()) for line in shown if line.startswith(("rounds", "auto"))]
    return "; ".join([result, *facts])


def main(wanted):
    entrants = [each for each in wanted if each not in ARGUMENTS] or ["ddp", *JOBS]
    for name in [each for each in wanted if each in ARGUMENTS] or ARGUMENTS:
        command = [EXAMPLES / name / "decentralized.py", *ARGUMENTS[name]]
        for entrant in entrants:
            with tempfile.TemporaryDirectory() as folder:
                if entrant == "ddp":
                    result = under_ddp(command, folder)
                else:
                    keys = JOBS[entrant] if entrant in JOBS else yaml.safe_load(entrant)
                    result = under_attach(command, folder, keys)
            print(f"{name}, {entrant}: {result}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--rank"]:
        _, _, rank, folder, *sys.argv = sys.argv
        be_ddp_rank(int(rank), folder, sys.argv[0])
    else:
        main(sys.argv[1:])
