"""A model at any time, and its test score as training goes."""

import json

import numpy as np
import pytest

from cednode.results.history import read_history
from tests.cluster import wait_for
from tests.support import assert_as_simulated, cednode, refusal, summary, write_libsvm


@pytest.fixture
def problem(cluster):
    rows = [f"{row % 11},{'ab'[row % 2]},{['low', 'high'][row % 11 > 4]}" for row in range(90)]
    (cluster.folder / "rows.csv").write_text("\n".join(["size,kind,y", *rows]))
    return {"kind": "logistic", "data": "rows.csv", "test": "rows.csv", "batch": 8}


def export(cluster, job=None):
    target = cluster.folder / "new/now.npz"
    return "export", job or cluster.job_file, "--node", "n1", "--out", cluster.out, "--to", target


def test_a_model_from_mid_run_predicts_and_the_run_keeps_its_bits(cluster, problem):
    ports = {"port": cluster.ports[0], "metrics_port": cluster.ports[50]}
    topology = {"graph": "line", "nodes": 2, "links": {"latency": "10ms"}, **ports}
    job = cluster.job(topology=topology, problem=problem, rounds=500, checkpoint_every="300ms")
    assert "has no checkpoint" in refusal(*export(cluster))
    nodes = cluster.run_all(2)
    wait_for(lambda: cluster.metrics(1).get("cednode_saved_round", 0) > 40)
    assert cluster.metrics(1)["cednode_figure"] > 0.9
    assert "n1: test_accuracy" in cednode("status", job).stdout
    assert 40 < int(cednode(*export(cluster)).stdout.split()[-1]) < 500
    found = cednode("predict", export(cluster)[-1], cluster.folder / "rows.csv").stdout.split()
    assert (
        np.mean([label == ["low", "high"][row % 11 > 4] for row, label in enumerate(found)]) > 0.9
    )
    for node in nodes:
        node.ends_with(0)
    assert_as_simulated(job, cluster.out)
    real, simulated = (
        [record.figures for record in read_history(cluster.folder / out / "n1/history.jsonl")]
        for out in ("out", "out-simulated")
    )
    assert real == simulated
    assert real[0]["test_accuracy"] < 0.6 < real[-1]["test_accuracy"]
    cednode("report", cluster.out)
    page = (cluster.out / "report.html").read_text()
    assert "<h2>test_accuracy</h2>" in page
    assert "job.yaml: logistic on rows.csv" in page


@pytest.mark.parametrize("kind", ["average", "mlp", "libsvm"])
def test_after_the_run_it_is_the_final_model_and_needs_no_data(cluster, problem, kind):
    keys = {"finish": "average"} if kind == "average" else {}
    if kind == "libsvm":
        write_libsvm(cluster.folder / "rows.csv", np.eye(9), np.arange(9) % 3)
    changes = {"mlp": {"kind": "mlp", "hidden": 3}, "libsvm": {"kind": "softmax", "format": kind}}
    cluster.job(nodes=2, problem=problem | changes.get(kind, {}), rounds=20, **keys)
    cluster.launch().ends_with(0)
    (cluster.folder / "rows.csv").unlink()
    cednode(*export(cluster))
    found, final = (dict(np.load(p)) for p in (export(cluster)[-1], cluster.out / "n1/model.npz"))
    np.testing.assert_equal(found, final)
    other = cluster.job(nodes=2, name="other.yaml", problem=problem | {"standardize": False})
    assert "is from another job" in refusal(*export(cluster, other))
    assert "node's own" in refusal(*export(cluster)[:-1], cluster.out / "n1/checkpoint")


def test_the_report_blames_no_loopback_link(cluster):
    cluster.job(nodes=4, rounds=600)
    cluster.launch().ends_with(0)
    assert summary(cluster.out)["rounds"] == 600
    cednode("report", cluster.out)
    assert "with a round trip of" not in (cluster.out / "report.html").read_text()


def test_check_keeps_the_theorems_for_those_who_ask(tmp_path):
    cednode("init", tmp_path)
    plain, asked = (cednode("check", tmp_path / "job.yaml", *o).stdout for o in ([], ["--theory"]))
    assert ("conditions" in plain, "conditions" in asked) == (False, True)
    assert [line.split()[0] for line in plain.splitlines()[:2]] == ["ok", "problem"]
    assert (
        "nonconvex"
        in json.loads(cednode("check", tmp_path / "job.yaml", "--json").stdout)["theory"]
    )


def test_predict_points_to_export_until_the_run_has_ended(cluster, problem):
    cluster.job(topology={"graph": "line", "nodes": 1, "port": cluster.ports[0]}, problem=problem)
    cluster.run("n0").ends_with(0)
    (cluster.out / "n0/model.npz").unlink()
    advice = refusal("predict", cluster.out / "n0", cluster.folder / "rows.csv")
    assert f"export JOB --node n0 --out {cluster.out} " in advice
