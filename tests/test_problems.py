from types import SimpleNamespace

import numpy as np
import pytest

from cednode.errors import BadInput
from cednode.peer.set_up.assembly import assemble
from cednode.problems import encoding
from cednode.problems.design import SparseDesign
from cednode.problems.sources import load_shares
from cednode.problems.splits import split_rows
from cednode.results.summary import Overview
from cednode.rngs import shuffled
from tests.support import make_job, read, write_libsvm

RNG = np.random.default_rng(0)
FEATURES = RNG.standard_normal((90, 5)) * (RNG.random((90, 5)) < 0.6) * [1, 10, 0.1, 1, 1]
LABELS = np.where(FEATURES[:, 0] + RNG.standard_normal(90) > 0, 2, 1)


def job_on(tmp_path, kind="logistic", features=FEATURES, labels=LABELS, **problem):
    path = write_libsvm(tmp_path / "rows", features, labels)
    return make_job(problem={"kind": kind, "data": str(path), **problem})


@pytest.fixture(params=["dense", "sparse"])
def storage(request, monkeypatch):
    if request.param == "sparse":
        monkeypatch.setattr(encoding, "_fits_dense", lambda *_: False)
    return request.param


@pytest.mark.parametrize("kind", ["least-squares", "logistic"])
def test_objectives_are_the_papers(tmp_path, kind, storage):
    overview = Overview(job_on(tmp_path, kind, split="sorted", regularization=0.3))
    objective = overview.agents[0].objective
    assert isinstance(objective.design, SparseDesign) == (storage == "sparse")
    a = np.c_[np.ones(90), (FEATURES - FEATURES.mean(axis=0)) / FEATURES.std(axis=0)]
    x = np.random.default_rng(1).standard_normal(6)
    if kind == "logistic":
        fit = np.log1p(np.exp(-(2 * LABELS - 3) * (a @ x))).mean()
        penalty = (x[1:] ** 2 / (1 + x[1:] ** 2)).sum()
    else:
        fit, penalty = np.square(a @ x - LABELS).mean() / 2, x[1:] @ x[1:] / 2
    assert overview.loss(x) == pytest.approx(fit + 0.3 * penalty, rel=1e-12)

    slopes = [(objective.loss(x + h) - objective.loss(x - h)) / 2e-6 for h in 1e-6 * np.eye(6)]
    np.testing.assert_allclose(objective.gradient(x, None), slopes, atol=1e-7)

    saved = objective.export(x)
    np.testing.assert_allclose(FEATURES @ saved["coef"] + saved["intercept"], a @ x, atol=1e-12)


def test_curvature_bounds_the_hessian(tmp_path, storage):
    objective = Overview(job_on(tmp_path, "least-squares")).agents[0].objective
    eigenvalues, curvature = (
        np.linalg.eigvalsh(objective.least_squares_hessian()),
        objective.curvature(),
    )
    assert eigenvalues[-1] <= curvature.largest <= 1.06 * eigenvalues[-1]
    assert curvature.mean == pytest.approx(eigenvalues.mean(), rel=1e-3)


def test_batches_are_unbiased_and_keyed_by_round(tmp_path, storage):
    agent = Overview(job_on(tmp_path, batch=4)).agents[0]
    x = np.ones(6)
    gradients = [agent.gradient(round, x) for round in range(3000)]
    assert agent.gradient(7, x).tolist() == gradients[7].tolist() != gradients[8].tolist()
    np.testing.assert_allclose(
        np.mean(gradients, axis=0), agent.objective.gradient(x, None), atol=0.02
    )


def test_standardizing_survives_timestamps_and_constants(tmp_path):
    features = np.c_[1.7e9 + np.arange(90.0), np.full(90, 0.1), np.zeros(90), FEATURES[:, 0]]
    agents = Overview(job_on(tmp_path, features=features, split="contiguous")).agents
    pooled = np.vstack([agent.objective.design.matrix for agent in agents])
    np.testing.assert_allclose(pooled.mean(axis=0), [1, 0, 0, 0, 0], atol=1e-7)
    np.testing.assert_allclose(pooled.std(axis=0), [0, 1, 0, 0, 1], atol=1e-7)


@pytest.mark.parametrize("split", ["iid", "sorted", "contiguous", "dirichlet:0.01", "dirichlet:9"])
@pytest.mark.parametrize("kind", ["least-squares", "logistic"])
def test_a_split_gives_each_kept_row_to_one_node(tmp_path, split, kind):
    spec = job_on(tmp_path, kind, split=split, samples=71).problem
    table = read(spec.data)
    shares = split_rows(table, spec, 7, seed=0)
    assert len(set(np.concatenate(shares))) == sum(map(len, shares)) == 71
    assert min(map(len, shares)) >= (1 if "dirichlet" in split else 10)
    pure = sum(len(set(table.labels[share])) == 1 for share in shares)
    assert pure >= 6 if split in ("sorted", "dirichlet:0.01") else pure == 0


@pytest.mark.parametrize("most", [3, 2**63])
def test_a_shuffle_keeps_rows_with_equal_keys_in_order(most):
    keys = np.random.default_rng(0).integers(most, size=5000, dtype=np.uint64)
    rng = SimpleNamespace(bit_generator=SimpleNamespace(random_raw=lambda count: keys))
    assert shuffled(len(keys), rng).tolist() == sorted(range(len(keys)), key=keys.__getitem__)


def test_private_files_that_disagree_get_one_encoding(tmp_path):
    (tmp_path / "n0").write_text("5 1:1\n5 2:1\n")
    (tmp_path / "n1").write_text("9 0:2\n")
    (tmp_path / "n2").write_text("5 3:4\n9\n")
    job = make_job(problem={"kind": "logistic", "data": f"{tmp_path}/{{node}}"})
    agents = Overview(job).agents
    assert [agent.x.size for agent in agents] == [5, 5, 5]
    assert [agent.objective.targets.tolist() for agent in agents] == [[0, 0], [1], [0, 1]]


def test_a_node_opens_only_its_own_file(tmp_path):
    (tmp_path / "n1").write_text("1 1:2\n")
    job = make_job(problem={"kind": "logistic", "data": f"{tmp_path}/{{node}}"})
    assert len(load_shares(job.problem, 0, job.graph.nodes, ["n1"])[0].table) == 1


def test_nodes_that_split_different_files_are_refused(tmp_path):
    shares = []
    for node, scale in zip(("n0", "n1", "n2"), (1, 1, 2), strict=True):
        job = job_on(tmp_path, features=FEATURES * scale)
        shares += load_shares(job.problem, 0, job.graph.nodes, [node])
    with pytest.raises(BadInput, match="the nodes hold different files"):
        assemble(job, shares)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"labels": np.arange(90) % 3}, "logistic needs two classes, .* 0, 1, 2"),
        ({"labels": np.ones(90)}, "logistic needs two classes"),
        ({"samples": 91}, "problem.samples is 91, but .* has 90 rows"),
        ({"samples": 2}, "2 rows are too few to split among 3 nodes"),
        ({"features": 0 * FEATURES, "intercept": False}, "no features"),
    ],
)
def test_data_that_does_not_fit_the_job(tmp_path, changes, message):
    with pytest.raises(BadInput, match=message):
        Overview(job_on(tmp_path, **changes))


def test_a_test_file_with_other_labels_is_refused(tmp_path):
    test = write_libsvm(tmp_path / "test", FEATURES, LABELS - 1)
    with pytest.raises(
        BadInput, match=r"test: the label '0' is none of the training data's \(1, 2\)"
    ):
        Overview(job_on(tmp_path, test=str(test)))


@pytest.mark.parametrize("batch", [1, 7, 64])
def test_batches_that_are_drawn_ahead_are_those_of_each_step(batch):
    problem = {"kind": "least-squares", "synthetic": {}, "batch": batch}
    agent = Overview(make_job(problem=problem)).agents[0]
    for step in (0, 1, 63, 64, 5000, 2):
        alone = agent.objective.gradient(agent.x, agent.batches.at(step, batch))
        assert agent.gradient(step, agent.x).tobytes() == alone.tobytes()
