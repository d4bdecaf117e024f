"""The package works away from its checkout."""

import sys
from pathlib import Path

import pytest

from tests.system.hosts import shell

CHECKOUT = Path(__file__).resolve().parents[2]


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_when_installed(tmp_path, source):
    pip, cednode = (tmp_path / "env/bin" / name for name in ("pip", "cednode"))
    shell(f"{sys.executable} -m venv {tmp_path}/env")
    if source == "wheel":
        shell(f"{pip} wheel --no-deps --wheel-dir {tmp_path} {CHECKOUT}")
    shell(
        f"{pip} install " + (f"{tmp_path}/*.whl" if source == "wheel" else f"git+file://{CHECKOUT}")
    )
    assert "to the exact optimum" in shell(f"cd {tmp_path} && {cednode} demo --rounds 50")
    assert "spectral gap" in shell(
        f"cd {tmp_path} && {cednode} init a && {cednode} check a/job.yaml"
    )
    assert "torch" not in shell(f"{pip} list")
