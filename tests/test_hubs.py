"""Nodes without rows."""

import asyncio

import numpy as np
import pytest

from cednode.job import load_job
from cednode.problems.model_file import load_model
from tests.cluster import train_in_this_process
from tests.logs import append
from tests.support import cednode, models, refusal, summary, write_job

HEADER = "a,b,y\n"
PROBLEM = {"kind": "least-squares", "data": "{node}/*.csv", "batch": "full", "regularization": 0.3}
PACES = {
    "rounds": {"rounds": 1500, "compression": {"kind": "topk", "keep": 2, "values": "fp64"}},
    "own": {"pace": "own", "rounds": 2500, "compression": None},
}


def write_rows(folder, nodes):
    rng = np.random.default_rng(0)
    for rank, node in enumerate(nodes, start=1):
        rows = rng.normal(size=(20 * rank, 3)) + np.array([rank, 0, -rank])
        append(folder / node / "1.csv", "".join(f"{a},{b},{y}\n" for a, b, y in rows), HEADER)


@pytest.mark.parametrize("pace", PACES)
@pytest.mark.parametrize(("weighting", "contents"), [("nodes", HEADER), ("rows", None)])
def test_the_optimum_is_that_of_the_nodes_with_rows(tmp_path, caplog, pace, weighting, contents):
    keys = PACES[pace] | {"problem": PROBLEM | {"weighting": weighting}}
    write_rows(tmp_path / "without", ["n0", "n1"])
    write_rows(tmp_path / "with", ["n1", "n2"])
    (tmp_path / "with/n0").mkdir()
    if contents:
        append(tmp_path / "with/n0/1.csv", contents)
    for name, nodes in (("without", 2), ("with", 3)):
        job = write_job(tmp_path / name, topology={"graph": "star", "nodes": nodes}, **keys)
        cednode("simulate", job, "--out", tmp_path / name / "out")
    assert "node n0 has no rows" in caplog.text and "counts as much" not in caplog.text
    found, expected = summary(tmp_path / "with/out"), summary(tmp_path / "without/out")
    assert found["optimum_distance"] < 1e-8
    assert found["loss"] == pytest.approx(expected["loss"])
    for x in models(tmp_path / "with/out").values():
        np.testing.assert_allclose(x, models(tmp_path / "without/out")["n0"], atol=1e-8)


def test_a_real_hub_resumes_and_exports(cluster):
    write_rows(cluster.folder, ["n0", "n2"])
    append(cluster.folder / "n1/1.csv", "")
    for rounds in (20, 40):
        job = cluster.job(problem=PROBLEM, rounds=rounds)
        asyncio.run(train_in_this_process(load_job(job), cluster.out))
    cednode("export", job, "--node=n1", "--out", cluster.out, "--to", cluster.out / "hub.npz")
    cednode("simulate", job, "--out", cluster.folder / "simulated")
    expected = load_model(cluster.folder / "simulated/n1/model.npz")["coef"]
    assert expected.all() and (load_model(cluster.out / "hub.npz")["coef"] == expected).all()


def test_a_path_that_leads_nowhere_makes_no_hub(tmp_path):
    write_rows(tmp_path, ["n0", "n2"])
    job = write_job(tmp_path, problem=PROBLEM)
    assert "needs an empty file or folder" in refusal("simulate", job, "--out", tmp_path / "out")
    append(tmp_path / "n1/1.CSV", "1,2,3\n", HEADER)
    assert "no file matches" in refusal("simulate", job, "--out", tmp_path / "out")


def test_a_hub_needs_no_test_rows(tmp_path):
    write_rows(tmp_path, ["n0", "n2", "test/n0", "test/n2"])
    (tmp_path / "n1").mkdir()
    job = write_job(tmp_path, problem=PROBLEM | {"test": "test/{node}"})
    assert "mse" in cednode("simulate", job, "--out", tmp_path / "out").stdout
    assert "test_mse" not in summary(tmp_path / "out")["nodes"]["n1"]


def test_some_node_must_have_rows(tmp_path):
    for node in ("n0", "n1", "n2"):
        append(tmp_path / node / "1.csv", HEADER)
    assert "no node has a row" in refusal("check", write_job(tmp_path, problem=PROBLEM))
