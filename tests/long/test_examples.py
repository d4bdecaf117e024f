"""The PyTorch examples as they are, killed at random."""

import os
import random
import signal
import sys
from pathlib import Path

import pytest
import yaml

from tests.cluster import children_of, wait_for
from tests.support import models, summary

EXAMPLES = Path(__file__).parents[2] / "examples"
TEXT = Path(os.environ.get("CEDNODE_PUBLIC_FILES", "missing"), "data/shakespeare.txt")
DATA = {"fashion": Path("/usr/share/datasets/fashion-mnist"), "characters": TEXT}


@pytest.mark.parametrize("name", DATA)
def test_five_kills_change_no_bit(cluster, name):
    pytest.importorskip("torch")
    if not DATA[name].exists():
        pytest.skip(f"{DATA[name]} is missing")
    command = ["--", sys.executable, EXAMPLES / name / "decentralized.py", DATA[name]]
    keys = {"problem": None, "rounds": None, "compression": None, "checkpoint_every": "1s"}
    job = yaml.safe_load(cluster.job("ring", 4, **keys).read_text())
    job["topology"]["links"] = {"latency": "25ms", "bandwidth": "10Mbit"}
    cluster.job_file.write_text(yaml.safe_dump(job))
    launch, dice = cluster.launch(*command), random.Random(0)
    for share in sorted(dice.uniform(0.03, 0.9) for _ in range(5)):
        wait_for(lambda share=share: slowest(cluster) >= share, timeout=600)
        os.kill(dice.choice(children_of(launch.pid)), signal.SIGKILL)
        wait_for(lambda: slowest(cluster) < 0)
    assert launch.ends_with(0, timeout=600).count("killed by signal 9") == 5
    killed, plan = outcome(cluster), summary(cluster.out)["auto"]

    cluster.job_file.write_text(yaml.safe_dump(job | plan))
    cluster.out = cluster.folder / "calm"
    cluster.launch(*command).ends_with(0, timeout=600)
    print(name, plan, killed[1])
    assert outcome(cluster) == killed
    assert len(killed[0]) == len(killed[1]) == 1


def slowest(cluster):
    return min(cluster.metrics(rank).get("cednode_done_ratio", -1) for rank in range(4))


def outcome(cluster):
    scores = {log.read_text().splitlines()[-1] for log in cluster.out.glob("*/node.log")}
    return {x.tobytes() for x in models(cluster.out).values()}, scores
