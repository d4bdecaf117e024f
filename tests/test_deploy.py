"""What a deployment gives each node. tests/system runs the files with the real programs."""

import base64
import shutil
import stat
import tomllib
from pathlib import Path

import numpy as np
import pytest
import yaml

from cednode.daemon.links.tls import load_identity
from cednode.job import load_job
from tests.support import cednode, models, refusal, write_job, write_libsvm

CHECKOUT = Path(__file__).resolve().parents[1]
ODD = {
    "nodes": {
        "Zürich": {"address": "zurich.example:7001", "metrics": "0.0.0.0:9100", "delay": "2ms"},
        "zurich": {"address": "[2001:db8::1]:7001"},
        "no": {"address": "192.0.2.1:80", "listen": "10.0.0.1:7001"},
    },
    "edges": [
        {"between": ["Zürich", "zurich"], "weight": 0.3, "latency": "2.5ms", "loss": 0.01},
        {"between": ["no", "zurich"], "weight": 0.2},
    ],
    "weights": "explicit",
}


def rows_of(kind, folder):
    rng = np.random.default_rng(0)
    if kind == "libsvm":
        write_libsvm(
            folder / "rows", rng.standard_normal((60, 4)).round(0), rng.choice([-1, 1], 60)
        )
        return {}
    lines = [
        f"r{i};{i % 7},5;{['1', 'x', 'Y z', ''][i % 4]};{'Ja' if i % 3 else 'Nein'};{i}"
        for i in range(60)
    ]
    (folder / "rows").write_bytes(
        "\n".join(["Titel", "name;größe;art;y;n", *lines]).encode("cp1252")
    )
    return {"label": "y", "ignore": "n"}


@pytest.mark.parametrize("kind", ["libsvm", "csv"])
def test_nodes_get_only_their_own_key_and_rows_and_learn_the_same_bits(tmp_path, kind):
    problem = {"kind": "logistic", "data": "rows", "test": "rows", "split": "sorted", "samples": 50}
    job = write_job(tmp_path, topology=ODD, problem=problem | rows_of(kind, tmp_path))
    cednode("deploy", "systemd", job, "--out", out := tmp_path / "deployed")
    assert stat.S_IMODE((out / "nodes").stat().st_mode) == 0o700
    together = tmp_path / "together"
    for node, name in zip(["Zürich", "no", "zurich"], ["zurich", "no", "zurich-2"], strict=True):
        folder = out / f"nodes/node-{name}"
        assert [path.stem for path in folder.rglob("*.key")] == [node]
        assert [path.stem for path in (folder / "data").iterdir()] == [node]
        assert load_identity(load_job(folder / "job.yaml"), node)
        shutil.copytree(folder, together, dirs_exist_ok=True)
    deployed = load_job(together / "job.yaml").topology
    assert deployed.links == load_job(job).topology.links
    assert [str(host.listen) for host in deployed.hosts.values()] == [
        "0.0.0.0:7001",
        "10.0.0.1:7001",
        "[::]:7001",
    ]
    found = []
    for each in (job, together / "job.yaml"):
        cednode("simulate", each, "--out", each.parent / "out")
        predictions = cednode("predict", each.parent / "out/no", tmp_path / "rows").stdout
        found.append(
            ({node: x.tobytes() for node, x in models(each.parent / "out").items()}, predictions)
        )
    assert found[0] == found[1]
    assert "is not empty" in refusal("deploy", "systemd", job, "--out", out)


def test_private_files_and_code_are_copied_if_they_are_here(tmp_path, caplog):
    (tmp_path / "n1.bin").write_bytes(b"mine")
    (tmp_path / "own.py").write_text("make = None")
    problem = {"kind": "own:make", "data": "{node}.bin", "options": {"a": "1", "b": 1, "c": [None]}}
    cednode(
        "deploy",
        "compose",
        write_job(tmp_path, problem=problem),
        "--out",
        tmp_path / "out",
        "--no-tls",
    )
    folder = tmp_path / "out/nodes/node-n1"
    job = load_job(folder / "job.yaml")
    assert (job.tls, job.problem.options) == ("off", problem["options"])
    assert (job.problem.folder / "own.py").exists()
    assert (folder / "data/n1.bin").read_bytes() == b"mine"
    assert "not on this machine for n0, n2" in caplog.text


def test_a_corrected_job_keeps_no_rows_of_the_one_before(tmp_path):
    for name in ("bad-n0.txt", "good-n0.txt"):
        (tmp_path / name).write_text("1 1:1\n")
    topology, out = {"graph": "line", "nodes": 1}, tmp_path / "out"
    for data in ("*-{node}.txt", "g*-{node}.txt"):
        job = write_job(tmp_path, topology=topology, problem={"kind": "logistic", "data": data})
        cednode("deploy", "systemd", job, "--out", out, "--force", "--no-tls")
    assert [path.name for path in out.rglob("*.txt")] == ["good-n0.txt"]


@pytest.mark.parametrize("size", [10, 200_000])
def test_a_kubernetes_secret_holds_a_nodes_folder_unless_its_data_is_large(tmp_path, size):
    for node in ("n0", "n1", "n2"):
        (tmp_path / f"{node}.txt").write_text("1 1:1\n" * (size // 6))
    job = write_job(tmp_path, problem={"kind": "logistic", "data": "{node}.txt"})
    cednode("deploy", "kubernetes", job, "--out", out := tmp_path / "out")
    secret, _, service, run = yaml.safe_load_all((out / "nodes/node-n1.yaml").read_text())
    for item in run["spec"]["template"]["spec"]["volumes"][0]["secret"]["items"]:
        (path := tmp_path / "mounted" / item["path"]).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(base64.b64decode(secret["data"][item["key"]]))
    mounted = load_job(tmp_path / "mounted/job.yaml")
    assert load_identity(mounted, "n1")
    assert mounted.topology.hosts["n1"].address.host == service["metadata"]["name"]
    assert (
        (tmp_path / "mounted/data/n1.txt").exists()
        == (size == 10)
        != (out / "copy-data.sh").exists()
    )


def test_compose_builds_one_image_whose_tag_follows_its_contents(tmp_path):
    (tmp_path / "needs.txt").write_text("scipy")
    job, tags = write_job(tmp_path), []
    for name, more in {"a": [], "b": [], "c": ["--requirements", tmp_path / "needs.txt"]}.items():
        cednode("deploy", "compose", job, "--out", tmp_path / name, "--no-tls", *more)
        tags.append(only_image(tmp_path / name))
    assert tags[0] == tags[1] != tags[2]
    assert only_image(CHECKOUT)


def only_image(folder):
    services = yaml.safe_load((folder / "docker-compose.yml").read_text())["services"]
    first, *others = (service for name, service in services.items() if name.startswith("node"))
    assert "build" in first
    assert {(other.get("image"), "build" in other) for other in others} == {(first["image"], False)}
    return first["image"]


def test_the_image_compiles_the_kernel_as_the_package_does(tmp_path):
    cednode("deploy", "compose", write_job(tmp_path), "--out", tmp_path / "out", "--no-tls")
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())
    (kernel,) = project["tool"]["setuptools"]["ext-modules"]
    image = tmp_path / "out/image"
    assert all((image / name).exists() for name in kernel["sources"] + kernel["depends"])
    built = tomllib.loads((image / "pyproject.toml").read_text())
    assert built["project"]["dependencies"] == project["project"]["dependencies"]
    assert " ".join(kernel["extra-compile-args"]) in (image / "Dockerfile").read_text()
