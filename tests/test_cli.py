"""The commands that need no second process."""

import json
import subprocess
import sys

import numpy as np
import pytest

from tests.support import cednode, models, refusal, summary, write_job, write_libsvm


def test_init_writes_a_job_that_runs_and_overwrites_nothing(tmp_path):
    cednode("init", tmp_path / "new")
    cednode("simulate", tmp_path / "new/job.yaml", "--out", tmp_path / "out")
    assert summary(tmp_path / "out")["optimum_distance"] < 1e-8
    (tmp_path / "new/job.yaml").unlink()
    assert "topology.yaml exists already" in refusal("init", tmp_path / "new")
    assert not (tmp_path / "new/job.yaml").exists()


def test_check_reports_a_topology_and_a_job(tmp_path):
    cednode("init", tmp_path)
    topology = json.loads(cednode("check", tmp_path / "topology.yaml", "--json").stdout)
    assert (topology["nodes"], topology["edges"]) == (4, 4)
    assert topology["spectral_gap"] == pytest.approx(2 / 3)
    assert "parameters" not in topology
    job = json.loads(cednode("check", tmp_path / "job.yaml", "--json").stdout)
    assert job["parameters"]["beta"] == pytest.approx(0.1)
    assert "all chosen automatically" in cednode("check", tmp_path / "job.yaml").stdout


def test_check_does_without_files_that_are_on_other_devices(tmp_path):
    job = write_job(tmp_path, problem={"kind": "logistic", "data": "{node}.txt"})
    assert "parameters" not in json.loads(cednode("check", job, "--json").stdout)
    (tmp_path / "n1.txt").write_text("1 1:x\n")
    assert "n1.txt:1:" in refusal("check", job)


def test_the_summary_describes_the_mean_model(tmp_path):
    rng = np.random.default_rng(0)
    a = rng.standard_normal((300, 4)) + 5
    labels = np.where(a[:, 0] - a[:, 1] + rng.standard_normal(300) / 4 > 0, 1, 0)
    write_libsvm(tmp_path / "train", a[:200], labels[:200])
    write_libsvm(tmp_path / "test", a[200:], labels[200:])
    job = write_job(tmp_path, problem={"kind": "logistic", "data": "train", "test": "test"})
    out = tmp_path / "out"
    assert "uncompressed" in cednode("simulate", job, "--out", out).stdout

    found, x = summary(out), np.array(list(models(out).values()))
    saved = [np.load(out / node / "model.npz") for node in found["nodes"]]
    scores = np.mean([a[200:] @ model["coef"] + model["intercept"] for model in saved], axis=0)
    assert found["test_accuracy"] == np.mean((scores > 0) == labels[200:]) > 0.85
    assert found["consensus_error"] == pytest.approx(x.var(axis=0).sum())
    middle = found["nodes"]["n1"]
    assert (found["rounds"], middle["paper_bits"]) == (60, 60 * 2 * (16 + 3))
    # Eight bytes of a message are its values and indices, and one is the boost.
    assert middle["payload_bytes"] == 2 * 60 * 9 < middle["wire_bytes"] <= 2 * 60 * (8 + 32)
    history = [json.loads(line) for line in (out / "n1/history.jsonl").read_text().splitlines()]
    assert [line["round"] for line in history] == list(range(61))


@pytest.mark.parametrize("command", ["check", "simulate", "launch"])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"problem": {"kind": "logistic", "data": "absent"}}, "absent: no such file"),
        ({"problem": {"kind": "logistic", "data": "bad"}}, "bad:2: '2:?' is not index:value"),
        ({"problem": {"kind": "logistic", "data": "empty"}}, "empty: the folder has no files"),
        ({"round": 5}, "job.yaml:10: unknown key 'round'; did you mean 'rounds'?"),
        ({"compression": {"keep": 0}}, "job.yaml:2: compression.keep: expected a whole number"),
    ],
)
def test_bad_input_gets_one_line_and_overwrites_nothing(tmp_path, command, changes, message):
    cednode("simulate", write_job(tmp_path, rounds=2), "--out", out := tmp_path / "out")
    before = {path: path.read_bytes() for path in out.rglob("*.*")}
    (tmp_path / "bad").write_text("1 1:1\n1 2:?\n")
    (tmp_path / "empty").mkdir()
    options = [] if command == "check" else ["--out", out]
    assert message in refusal(command, write_job(tmp_path, **changes), *options)
    assert {path: path.read_bytes() for path in out.rglob("*.*")} == before


def test_mistakes_on_the_command_line(tmp_path):
    job = write_job(tmp_path)
    assert "none.yaml: no such file" in refusal("check", tmp_path / "none.yaml")
    assert "did you mean 'n1'" in refusal("status", job, "--node", "n11")
    assert "cannot write" in refusal("simulate", job, "--out", job / "out")


@pytest.mark.parametrize("alpha", [30, 1e300])
def test_a_diverging_simulation_stops_early_and_saves_nothing(tmp_path, alpha):
    job = write_job(tmp_path, method={"alpha": alpha}, rounds=10**9)
    result = cednode("simulate", job, "--out", tmp_path / "out", expect=3)
    assert "lower method.alpha" in result.stderr
    assert not list((tmp_path / "out").iterdir())


def test_a_node_loads_no_heavy_package():
    script = "import sys, cednode.cli.run; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "grpc" in loaded
    assert not {"rich", "cryptography", "scipy", "matplotlib", "torch", "networkx"} & set(loaded)
