"""Which rule chooses a job's parameters, and what the fitted one is for."""

from dataclasses import replace

import numpy as np
import pytest

from cednode.errors import BadInput
from cednode.lab.bench import Bench, Setting
from cednode.lab.simulate import Simulation
from cednode.methods import Schedule
from cednode.problems.design import DenseDesign, SparseDesign
from cednode.problems.sparse import SparseRows
from cednode.results.summary import Overview
from tests.support import make_job


@pytest.mark.parametrize(
    ("changes", "rule"),
    [
        ({}, "fitted"),
        ({"method": {"lr": 0.1}}, "fitted"),
        ({"method": {"lr": 0.1, "lag": 1}}, "fitted"),
        ({"method": {"eta": 0.5, "lag": 1}}, "fitted"),
        ({"method": {"rule": "brisk"}}, "brisk"),
        ({"problem": None}, "usual"),
        ({"problem": None, "method": {"eta": 0.5}}, "usual"),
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


@pytest.fixture(scope="module")
def separable(tmp_path_factory):
    rng = np.random.default_rng(0)
    labels, path = rng.integers(4, size=400), tmp_path_factory.mktemp("apart") / "rows.npz"
    np.savez(path, x=rng.normal(size=(400, 8)) + 3 * np.eye(4, 8)[labels], y=labels)
    return {"kind": "softmax", "data": str(path), "split": "sorted", "batch": "full"}


def test_a_boost_speeds_up_classes_that_lie_apart(separable):
    bench = Bench(job := make_job(problem=separable, compression={"keep": "25%"}))
    plain = replace(job.method, schedule=replace(bench.schedule(Setting.of(job)), boost=1))
    gaps = [
        bench.measure("loss", [*bench.run(setting, [0], 60)][-1][1])[0] - bench.best_loss
        for setting in (Setting.of(job), Setting(plain, job.compression))
    ]
    assert gaps[0] < gaps[1] / 2


@pytest.mark.parametrize(("steps", "lag"), [(1, 0), (1, 3), (3, 1)])
def test_all_nodes_boost_in_the_same_round(separable, steps, lag):
    job = make_job(
        topology={"graph": "line", "nodes": 5},
        problem=separable,
        method={"local_steps": steps, "lag": lag},
        compression={"keep": "100%", "values": "fp64"},  # Top-k would meet ties among the classes
    )
    bench = Bench(job)
    simulation = Simulation(bench.overview.agents)
    for _ in range(100):
        simulation.step()
    learners = [agent.learner for agent in bench.overview.agents]
    assert len({learner.method.pace for learner in learners}) == 1
    assert learners[0].method.pace > 2 * steps * bench.schedule(Setting.of(job)).pace(99)
    assert abs(sum(learner.method.y for learner in learners)).max() < 1e-10
    *_, (_, stacked) = bench.run(Setting.of(job), [1, job.seed], 100)
    np.testing.assert_allclose(stacked[1], [each.method.x for each in learners], atol=1e-8)


def test_no_boost_is_chosen_or_allowed_where_edges_come_and_go(separable):
    keys = {"problem": separable, "on_peer_loss": "evict"}
    assert Overview(make_job(**keys)).agents[0].schedule.boost == 1
    with pytest.raises(BadInput, match="needs `on_peer_loss: stop`"):
        make_job(**keys, method={"schedule": {"kind": "constant", "boost": 4}})
    with pytest.raises(BadInput, match="for logistic and softmax"):
        make_job(method={"schedule": {"kind": "constant", "boost": 4}})


@pytest.mark.parametrize("kind", ["softmax", "logistic"])
def test_a_strong_penalty_shortens_a_classifiers_step(tmp_path, kind):
    rng = np.random.default_rng(0)
    np.savez(tmp_path / "rows.npz", x=(x := rng.normal(size=(90, 3))), y=x[:, 0] > 0)
    problem = {"kind": kind, "data": str(tmp_path / "rows.npz"), "regularization": 10}
    bench = Bench(job := make_job(problem=problem | {"batch": "full"}))
    assert max(bench.measure("loss", x)[0] for _, x in bench.run(Setting.of(job), [0], 300)) < 0.75


def test_least_squares_with_full_gradients_keeps_a_constant_step():
    problem = {"kind": "least-squares", "synthetic": {}, "batch": "full"}
    assert Overview(make_job(problem=problem)).agents[0].schedule == Schedule()
