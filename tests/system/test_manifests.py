"""The deployment files, judged by the programs that read them."""

import sys
import tempfile
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from tests.support import cednode, write_job
from tests.system.hosts import shell
from tests.test_deploy import ODD

HERE = Path(__file__).parent


@pytest.fixture
def shown_folder():
    """One that the unit does not hide."""
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        yield Path(folder)


def test_systemd_accepts_the_units_and_finds_them_hardened(tmp_path, shown_folder):
    (executable := shown_folder / "100% odd/cednode").parent.mkdir()
    executable.symlink_to(Path(sys.executable).with_name("cednode"))
    job = write_job(tmp_path, topology=ODD)
    cednode("deploy", "systemd", job, "--out", tmp_path / "out", "--executable", executable)
    units = list(tmp_path.glob("out/nodes/*/*.service"))
    assert len(units) == 3
    for unit in units:
        assert "cednode" not in shell(f"systemd-analyze verify {unit} 2>&1")
        shell(f"systemd-analyze security --offline=true --threshold=25 {unit}")
        shell(f"sh -n {unit.parent}/install.sh")
    shell(f"promtool check config {tmp_path}/out/monitoring/prometheus.yml")


@pytest.mark.parametrize("size", [10, 200_000])
@pytest.mark.parametrize("script", [[], ["--", "python", "start"]])
def test_the_kubernetes_manifests_fit_the_schema(tmp_path, monkeypatch, size, script):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "start").write_bytes(bytes(size))
    job = write_job(tmp_path, topology=ODD, problem={"kind": "own:make", "start": "start"})
    cednode("deploy", "kubernetes", job, "--out", tmp_path / "out", *script)
    objects = [
        o
        for path in sorted(tmp_path.glob("out/*/*.yaml"))
        for o in yaml.safe_load_all(path.read_text())
    ]
    assert len(objects) == 15
    for each in objects:
        kubernetes_validate.validate(each, "1.33", strict=True)
    objects[-1]["spec"]["backofLimit"] = 1
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(objects[-1], "1.33", strict=True)


def test_promtool_passes_the_configuration_and_the_alerts():
    shell(f"promtool check config {HERE}/../../deploy/prometheus.yml")
    shell(f"promtool test rules {HERE}/alerts_test.yml {HERE}/alerts_at_rest_test.yml")
