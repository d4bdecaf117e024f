"""Every command on stored files that are empty, cut short or damaged."""

import shutil
from pathlib import Path

import pytest

from cednode.results.history import read_history
from tests.cluster import Cluster
from tests.support import cednode, models, refusal, summary

DAMAGES = {
    "empty": lambda data: b"",
    "ten bytes": lambda data: data[:10],
    "half": lambda data: data[: len(data) // 2 + 1],
    "zeros": lambda data: bytes(len(data)),
    "overwritten": lambda data: data[:12] + b"\x7f\xff" * 40 + data[92:],
    "another file": lambda data: b'{"rounds": 60}',
}
any_damage = pytest.mark.parametrize("damage", DAMAGES.values(), ids=DAMAGES)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("finished"))
    cednode("launch", cluster.job(nodes=2), "--out", cluster.out)
    return cluster


@pytest.fixture
def out(finished, tmp_path):
    return Path(shutil.copytree(finished.out, tmp_path / "out"))


def spoil(path, damage):
    data = damage(path.read_bytes())
    path.write_bytes(data)
    return data


@any_damage
def test_a_checkpoint_is_named_and_left_alone(finished, out, damage):
    data, job = spoil(path := out / "n1/checkpoint", damage), finished.job_file
    for command in (
        ["launch", job, "--out", out],
        ["launch", job, "--out", out, "--", "true"],
        ["export", job, "--node", "n1", "--out", out, "--to", out / "now.npz"],
    ):
        line = refusal(*command)
        assert line.startswith(f"error: {path}: ")
        assert "is damaged" in line
    assert path.read_bytes() == data


@pytest.mark.parametrize("name", ["checkpoint", "history.jsonl"])
def test_a_file_that_cannot_be_opened_is_named(finished, out, cluster, name):
    (path := out / "n1" / name).unlink()
    path.mkdir()
    output = cluster.start("launch", finished.job_file, "--out", out).ends_with(2)
    assert f"{path}: cannot be read: Is a directory" in output


@any_damage
@pytest.mark.parametrize("name", ["n1/links.json", "summary.json", "sweep.json", "comparison.json"])
def test_report_names_a_damaged_file(out, name, damage):
    if not (path := out / name).exists():
        shutil.copy(out / "summary.json", path)
    spoil(path, damage)
    assert refusal("report", out).startswith(f"error: {path}: cannot be read, as it is damaged")


@pytest.mark.parametrize(
    ("damage", "text"), [("empty", "is empty"), ("overwritten", "is damaged in")]
)
def test_report_says_what_it_lacks_of_a_history(out, caplog, damage, text):
    spoil(out / "n1/history.jsonl", DAMAGES[damage])
    cednode("report", out)
    assert f"n1/history.jsonl {text}" in caplog.text
    assert f"n1/history.jsonl {text}" in (out / "report.html").read_text()
    for node in ("n0", "n1"):
        spoil(out / node / "history.jsonl", DAMAGES["zeros"])
    assert "n0/history.jsonl is damaged" in refusal("report", out)


@any_damage
def test_predict_names_a_damaged_model(out, damage):
    spoil(path := out / "n1/model.npz", damage)
    (out / "rows.txt").write_text("1 1:1\n")
    assert refusal("predict", path, out / "rows.txt").startswith(f"error: {path}: ")


def test_the_checkpoints_bring_back_all_other_files(finished, out):
    for name in ("n0/model.npz", "n0/links.json", "n0/history.jsonl", "summary.json"):
        spoil(out / name, DAMAGES["ten bytes"])
    cednode("launch", finished.job_file, "--out", out)
    assert models(out)["n0"].tobytes() == models(finished.out)["n0"].tobytes()
    assert summary(out)["loss"] == summary(finished.out)["loss"]
    assert read_history(out / "n0/history.jsonl")[-1].round == 60
    cednode("report", out)
