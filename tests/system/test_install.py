"""The package works away from its checkout."""

import os
import shlex
import shutil
import signal
import sys
import tomllib
from contextlib import suppress
from pathlib import Path

import pytest

from cednode.daemon.storage.checkpoint import read_checkpoint
from tests.cluster import children_of, is_running, wait_for
from tests.support import models, summary
from tests.system.hosts import shell

CHECKOUT = Path(__file__).resolve().parents[2]
KERNEL_SOURCES = [path.relative_to(CHECKOUT) for path in CHECKOUT.glob("cednode/kernel/*.[ch]")]


@pytest.mark.parametrize("source", ["wheel", "sdist", "git", "zip"])
def test_the_demo_runs_when_installed(tmp_path, cluster, source):
    pip, cednode = (tmp_path / "env/bin" / name for name in ("pip", "cednode"))
    no_compiler = "CC=/bin/false " * (source == "git")
    shell(f"{sys.executable} -m venv {tmp_path}/env")
    if source == "wheel":
        shell(f"{pip} wheel --no-deps --wheel-dir {tmp_path} {CHECKOUT}")
        assert len(list(tmp_path.glob("cednode-*-cp311-abi3-*.whl"))) == 1
    elif source == "sdist":
        shell(f"{sys.executable} -m build --sdist --outdir {tmp_path} {CHECKOUT}")
    elif source == "zip":  # pip unpacks a link as a text file, as does a clone without symlinks
        shell(f"git -C {CHECKOUT} archive --prefix cednode/ -o {tmp_path}/cednode-main.zip HEAD")
    package = f"git+file://{CHECKOUT}" if source == "git" else f"{tmp_path}/cednode-*"
    shell(f"{no_compiler}{pip} install {package}")
    assert "to the exact optimum" in shell(f"cd {tmp_path} && {cednode} demo --rounds 50")
    assert "spectral gap" in shell(
        f"cd {tmp_path} && {cednode} init a && {cednode} check a/job.yaml"
    )
    shell(f"cd {tmp_path} && {cednode} deploy compose a/job.yaml --out testbed")
    assert (tmp_path / "testbed/monitoring/grafana/dashboards/cednode.json").exists()
    assert all((tmp_path / "testbed/image" / name).exists() for name in KERNEL_SOURCES)
    assert bool(list(tmp_path.glob("env/**/cednode/kernel/*.so"))) == (source != "git")
    assert "torch" not in shell(f"{pip} list")
    if source == "wheel":
        shutil.copytree(CHECKOUT / "examples/mylab", tmp_path / "mylab")
        shell(f"{pip} install {tmp_path}/mylab && rm -r {tmp_path}/mylab")
        assert_own_classes_survive_a_kill(cednode, cluster)


def assert_own_classes_survive_a_kill(cednode, cluster):
    keys = {"method": {"name": "mylab:Dsgd", "gamma": 0.5}, "compression": {"kind": "zipped"}}
    job = cluster.job(rounds=10**6, checkpoint_every="0.1s", **keys)
    real, simulated = cluster.out, cluster.folder / "simulated"

    def start(command, out):
        return cluster.spawn(cednode, command, job, "--out", out)

    first = start("launch", real)
    files = [real / f"n{rank}/checkpoint" for rank in range(3)]
    wait_for(lambda: all(f.exists() and read_checkpoint(f).header.ledger.round for f in files))
    cluster.reach(cluster.round() + 20)
    for pid in (pids := [*children_of(first.pid), first.pid]):
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    wait_for(lambda: not any(map(is_running, pids)))
    cluster.job(rounds=max(read_checkpoint(f).header.ledger.round for f in files) + 300, **keys)
    assert "resuming" in start("launch", real).ends_with(0)
    start("simulate", simulated).ends_with(0)
    assert len(models(real)) == 3
    for node, x in models(real).items():
        assert x.tobytes() == models(simulated)[node].tobytes()
        counts = [summary(out)["nodes"][node]["payload_bytes"] for out in (real, simulated)]
        assert counts[0] == counts[1]


def test_the_source_archive_runs_its_tests(tmp_path):
    shell(f"{sys.executable} -m build --sdist --outdir {tmp_path} {CHECKOUT}")
    shell(f"cd {tmp_path} && tar xf cednode-*.tar.gz --strip-components 1")
    pytest = f"cd {tmp_path} && {sys.executable} -m pytest -q"
    shell(f"{pytest} --collect-only tests tests/system tests/long")
    assert "passed" in shell(f"{pytest} tests/test_upgrade.py tests/test_deploy.py")


def test_every_dependency_has_a_wheel_for_arm(tmp_path):
    needs = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["dependencies"]
    platforms = "--platform manylinux2014_aarch64 --platform manylinux_2_28_aarch64"
    download = f"{sys.executable} -m pip download -d {tmp_path} --only-binary :all:"
    shell(f"{download} {platforms} {shlex.join(needs)}")
    wheels = [path.name for path in tmp_path.iterdir()]
    assert len(wheels) >= len(needs)
    assert all("aarch64" in name or name.endswith("-any.whl") for name in wheels)
