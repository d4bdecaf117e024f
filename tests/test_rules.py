"""Which rule chooses a job's parameters, and what the fitted one is for."""

import numpy as np
import pytest

from cednode.lab.bench import Bench, Setting
from cednode.methods import Schedule
from cednode.problems.design import DenseDesign, SparseDesign
from cednode.problems.sparse import SparseRows
from cednode.results.summary import Overview
from tests.support import make_job


@pytest.mark.parametrize(
    ("changes", "rule"),
    [
        ({}, "fitted"),
        ({"method": {"lr": 0.1}}, "usual"),
        ({"method": {"lr": 0.1, "lag": 1}}, "fitted"),
        ({"method": {"eta": 0.5, "lag": 1}}, "safe"),
        ({"method": {"rule": "brisk"}}, "brisk"),
        ({"problem": None}, "usual"),
        ({"problem": None, "finish": "average"}, "usual"),
        ({"problem": None, "compression": "sign"}, "fitted"),
        ({"problem": None, "compression": {"values": "4bit"}}, "fitted"),
    ],
)
def test_a_jobs_rule(changes, rule):
    assert make_job(**changes).rule("usual") == rule


@pytest.fixture(scope="module")
def rare_categories(tmp_path_factory):
    rng = np.random.default_rng(0)
    kinds = np.r_[np.arange(2, 22), rng.integers(2, size=19_980)]
    sizes, noise = rng.normal(size=(2, 20_000))
    rows = (f"k{kind},{x},{x + e}" for kind, x, e in zip(kinds, sizes, noise, strict=True))
    path = tmp_path_factory.mktemp("rare") / "rows.csv"
    path.write_text("\n".join(["kind,size,price", *rows]))
    return {"kind": "least-squares", "data": str(path)}


@pytest.mark.parametrize(
    ("method", "is_stable"), [("ced-ef", True), ("ed", True), ({"rule": "safe"}, False)]
)
def test_least_squares_survives_rare_categories(rare_categories, method, is_stable):
    bench = Bench(job := make_job(problem=rare_categories, method=method, compression=None))
    *_, (_, x) = bench.run(Setting.of(job), [0], 1500)
    assert (bench.measure("loss", x)[0] < 1.02 * bench.best_loss) == is_stable


def test_a_sparse_design_has_the_row_lengths_of_its_dense_form():
    rng = np.random.default_rng(0)
    matrix, offset = rng.normal(size=(9, 5)) * (rng.random((9, 5)) < 0.3), rng.normal(size=5)
    np.testing.assert_allclose(
        SparseDesign(SparseRows.from_dense(matrix), offset).squared_row_lengths(),
        DenseDesign(matrix + offset).squared_row_lengths(),
    )


def test_a_classifiers_long_step_settles_where_the_classes_overlap(tmp_path):
    rng = np.random.default_rng(0)
    np.savez(tmp_path / "rows.npz", x=rng.normal(size=(90, 3)), y=rng.integers(2, size=90))
    problem = {"kind": "logistic", "data": str(tmp_path / "rows.npz"), "batch": "full"}
    bench = Bench(job := make_job(problem=problem, compression={"keep": "100%"}))
    *_, (_, x) = bench.run(Setting.of(job), [0], 1000)
    assert bench.schedule(Setting.of(job)).kind == "settle"
    assert bench.measure("grad_norm_sq", x)[0] < 1e-20


def test_least_squares_with_full_gradients_keeps_a_constant_step():
    problem = {"kind": "least-squares", "synthetic": {}, "batch": "full"}
    assert Overview(make_job(problem=problem)).agents[0].schedule == Schedule()
