"""The examples, beside their one-machine forms. tests/long has them killed at random."""

import difflib
import os
import shutil
import signal
import sys
from pathlib import Path

import pytest
import yaml
from safetensors.torch import load_file

from tests.cluster import children_of, wait_for
from tests.pytorch.sites import save_tiny_model

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize("name", ["digits", "fashion", "characters"])
def test_an_example_differs_from_ordinary_training_in_at_most_five_lines(name):
    central, ours = (
        [line for line in (EXAMPLES / name / form).read_text().splitlines()[1:] if line]
        for form in ("central.py", "decentralized.py")
    )
    assert 0 < sum(line.startswith("+ ") for line in difflib.ndiff(central, ours)) <= 5


def installed_from_a_wheel(cluster):
    """Returns the folder that has the package. Its dependencies are this environment's."""
    source, packages = cluster.folder / "source", cluster.folder / "packages"
    left_out = shutil.ignore_patterns("*.so", "__pycache__")
    for name in ("cednode", "deploy"):
        shutil.copytree(EXAMPLES.parent / name, source / name, ignore=left_out)
    for name in ("pyproject.toml", "setup.py", "README.md"):
        shutil.copy(EXAMPLES.parent / name, source)
    pip = sys.executable, "-m", "pip"
    cluster.spawn(*pip, "wheel", "--no-deps", "--wheel-dir", cluster.folder, source).ends_with(0)
    shutil.rmtree(source)
    (wheel,) = cluster.folder.glob("*.whl")
    cluster.spawn(*pip, "install", "--no-deps", "--target", packages, wheel).ends_with(0)
    return packages


def process_of(node, launch):
    (pid,) = (
        pid
        for pid in children_of(launch.pid)
        if f"CEDNODE_NODE={node}\0".encode() in Path(f"/proc/{pid}/environ").read_bytes()
    )
    return pid


def test_lora_runs_from_a_wheel_survives_a_kill_of_each_site_and_saves_the_same_bytes(cluster):
    packages = installed_from_a_wheel(cluster)
    folder = shutil.copytree(EXAMPLES / "lora", cluster.folder / "lora")
    job = yaml.safe_load((folder / "job.yaml").read_text()) | {"checkpoint_every": "100ms"}
    job["topology"] |= {"port": cluster.ports[0], "metrics_port": cluster.ports[50]}
    cluster.job_file.write_text(yaml.safe_dump(job))
    save_tiny_model(folder / "tiny")
    for rank, text in enumerate(("to be or not ", "def f(x): return x\n", "0123456789")):
        (folder / f"n{rank}.txt").write_text(text * 100 * (1 + rank))
    away = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(packages), "HF_HUB_OFFLINE": "1"}}
    where = cluster.spawn(sys.executable, "-c", "import cednode; print(cednode.__file__)", **away)
    assert where.ends_with(0).startswith(str(packages))

    script = sys.executable, "train.py", "{node}.txt", "--model", "tiny", "--steps", 1000
    launch = cluster.launch("--", *script, **away)
    for rank in range(3):
        cluster.reach(max(map(cluster.round, range(3))) + 3, rank)
        wait_for((cluster.out / f"n{rank}/checkpoint").exists)
        os.kill(pid := process_of(f"n{rank}", launch), signal.SIGKILL)
        wait_for(lambda pid=pid: pid not in children_of(launch.pid))
        cluster.reach(1, rank)
    assert launch.ends_with(0).count("restart 1 of") == 3

    files = sorted(folder.glob("adapters/*/adapter_model.safetensors"))
    assert len(files) == 3
    assert len({file.read_bytes() for file in files}) == 1
    assert all(tensor.any() for tensor in load_file(files[0]).values())  # half of them began as 0
