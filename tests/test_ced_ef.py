from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cednode.compress import COMPRESSORS, Compression
from cednode.graph import GENERATORS, generate
from cednode.job import load_job
from cednode.methods import METHODS, Conditions, Curvature
from tests.quadratics import Quadratics
from tests.support import TRAJECTORIES, make_job, run_in_memory, trajectory_job, write_libsvm

graphs = st.builds(generate, st.sampled_from(list(GENERATORS)), st.integers(2, 6))
compressions = st.builds(Compression, st.sampled_from(list(COMPRESSORS)), st.integers(1, 6))
parameters = st.fixed_dictionaries(
    {name: st.floats(0.05, 1.0) for name in ("alpha", "beta", "gamma", "theta", "eta")}
)


@pytest.mark.parametrize("rounds", [1, 2, 3, 30])
@pytest.mark.parametrize("name", METHODS)
def test_iterates_match_the_known_trajectory(tmp_path, name, rounds):
    job = load_job(trajectory_job(tmp_path, name, range(7001, 7006), rounds))
    np.testing.assert_array_equal(job.graph.matrix(), TRAJECTORIES["W"])
    found = [agent.x for agent in run_in_memory(job).agents]
    expected = TRAJECTORIES["runs"][name]["x"][str(rounds)]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)


@given(graphs, compressions, parameters, st.integers(0, 99))
def test_invariants_hold_for_any_gradients(graph, compression, given, seed):
    run = Quadratics(graph, compression, given=given)
    rng, w = np.random.default_rng(seed), graph.matrix()
    alpha, beta, gamma = given["alpha"], given["beta"], given["gamma"]
    phi = centroid = 0
    for _ in range(8):
        gradients = rng.standard_normal(run.shifts.shape)
        phi = phi + beta * run.step(gradients)
        centroid = centroid - alpha * beta * gradients.mean(axis=0)
        close = {"rtol": 0, "atol": 1e-11 * max(1, np.abs(phi).max())}
        psi = phi - run.stacked("u")
        np.testing.assert_allclose(run.stacked("y").sum(axis=0), 0, **close)
        np.testing.assert_allclose(psi, w @ phi, **close)
        np.testing.assert_allclose(run.stacked("x"), (1 - gamma) * phi + gamma * psi, **close)
        # Lemma 1, centroid evolution
        np.testing.assert_allclose((phi + beta * run.stacked("e")).mean(axis=0), centroid, **close)


@given(graphs, st.floats(0.05, 0.4), st.floats(0.1, 1), st.floats(0.1, 1))
def test_without_compression_it_is_exact_diffusion(graph, alpha, gamma, eta):
    given = {"alpha": alpha, "beta": 1, "gamma": gamma, "theta": 1, "eta": eta}
    run = Quadratics(graph, Compression("none", values="fp64"), given=given)
    w = (1 - gamma) * np.eye(len(graph.nodes)) + gamma * graph.matrix()
    x = y = np.zeros(run.shifts.shape)
    for _ in range(10):
        adapted = x - alpha * run.gradients(x) - y
        x = w @ adapted
        y = y + adapted - x
        run.step()
        np.testing.assert_allclose(run.stacked("x"), x, atol=1e-10)


@pytest.mark.parametrize("kind", ["topk", "none"])
def test_large_models_follow_algorithm_1_line_by_line(kind):
    """Past one block, the fast form takes other paths than on the known trajectory."""
    size, keep = 40_000, 400 if kind == "topk" else 40_000
    job = make_job(
        problem={"kind": "least-squares", "synthetic": {"rows": 2, "features": size}},
        compression={"kind": kind, "values": "fp64"} | ({"keep": keep} if kind == "topk" else {}),
        method={"theta": 0.9},
        rounds=4,
    )
    agents = run_in_memory(job).agents
    alpha, beta, gamma, theta, eta = agents[0].learner.method.parameters.values()
    w = job.graph.matrix()
    x, phi, psi, y, e = np.zeros((5, 3, size))
    for _ in range(job.rounds):
        adapted = (
            x
            - alpha * np.array([a.objective.gradient(x[i], None) for i, a in enumerate(agents)])
            - y
        )
        q = adapted - phi + eta * e
        np.put_along_axis(q, np.argsort(-np.abs(q), axis=1)[:, keep:], 0, axis=1)
        e = e + adapted - phi - q
        y = y + gamma * (phi + theta * q - psi - theta * w @ q)
        phi, psi = phi + beta * q, psi + beta * w @ q
        x = (1 - gamma) * phi + gamma * psi
    np.testing.assert_allclose([agent.x for agent in agents], x, rtol=1e-9, atol=1e-16)


def test_the_rule_for_default_parameters():
    choose, conditions = METHODS["ced-ef"].choose, Conditions(0.2, 0.01, 1.2, Curvature(4.0, 2.0))
    assert choose({}, conditions) == pytest.approx(
        {"alpha": 0.15, "beta": 0.1, "gamma": 0.25, "theta": 1, "eta": 0.8}
    )
    assert choose({}, Conditions(1, 1, 1, Curvature(4.0, 0.5)))["alpha"] == 0.5
    assert choose({}, Conditions(1, 1, 1, Curvature(4.0, 0.5, sampling=8)))["alpha"] == 0.25
    assert choose({"lr": 0.03, "beta": 0.2}, conditions)["alpha"] == pytest.approx(0.15)


def test_the_brisk_rule():
    safe = Conditions(0.02, 0.01, 1.2, Curvature(4.0, 2.0))
    choose, brisk = METHODS["ced-ef"].choose, replace(safe, brisk=True)
    assert choose({}, brisk) == pytest.approx(
        {"alpha": 1.5, "beta": 0.001, "gamma": 0.75, "theta": 0.2, "eta": 0.4}
    )
    assert choose({}, safe)["alpha"] * choose({}, safe)["beta"] == pytest.approx(1.5 * 0.001)
    for one in ({"theta": 0.5}, {"gamma": 0.3}):
        chosen = choose(one, brisk)
        assert [chosen[name] for name in ("beta", "gamma", "theta")] == pytest.approx(
            [0.0025, 0.3, 0.5]
        )
    for changes in ({"blind": True}, {"delta": 0.5}):
        assert choose({}, replace(brisk, **changes)) == choose({}, replace(safe, **changes))


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ({}, [False, True]),
        ({"lr": 0.1}, [False, True]),
        ({"beta": 0.1}, [False, True]),
        ({"rule": "safe"}, [False, False]),
        ({"rule": "brisk", "eta": 0.5}, [True, True]),
    ],
)
def test_a_job_overrides_the_rule_that_a_framework_prefers(method, expected):
    spec = make_job(method={"name": "ced-ef", **method}).method
    assert [spec.is_brisk(usual) for usual in ("safe", "brisk")] == expected


def test_under_the_brisk_rule_nodes_agree_sooner_and_still_reach_the_optimum():
    def run(rule, rounds):
        problem = {"kind": "least-squares", "synthetic": {"features": 40}, "batch": "full"}
        job = make_job(problem=problem, method={"rule": rule}, rounds=rounds)
        overview = run_in_memory(job)
        return np.array([agent.x for agent in overview.agents]) - overview.optimum()

    safe, brisk = (np.linalg.norm(run(rule, 100).std(axis=0)) for rule in ("safe", "brisk"))
    assert brisk < safe / 2
    assert np.abs(run("brisk", 6000)).max() < 1e-8


@pytest.mark.parametrize("kind", COMPRESSORS)
def test_defaults_reach_the_optimum_of_heterogeneous_data(kind):
    run = Quadratics(generate("ring", 4), Compression(kind, keep=2))
    for _ in range(500):
        run.step()
    assert run.error() < 1e-7


@pytest.mark.parametrize("size", [1e-7, 1.0, 1e7])
def test_fp16_messages_reach_1e_8_at_any_size(tmp_path, size):
    rng = np.random.default_rng(0)
    a = rng.standard_normal((120, 6))
    b = size * (a @ rng.standard_normal(6) + rng.standard_normal(120))
    problem = {
        "kind": "least-squares",
        "data": str(write_libsvm(tmp_path / "rows", a, b)),
        "split": "sorted",
        "standardize": False,
        "intercept": False,
        "batch": "full",
    }
    optimum = np.linalg.solve(a.T @ a / 120 + 1e-3 * np.eye(6), a.T @ b / 120)
    for agent in run_in_memory(make_job(problem=problem, rounds=600)).agents:
        assert np.linalg.norm(agent.x - optimum) < 1e-8 * np.linalg.norm(optimum)


def test_a_float32_model_keeps_its_duals_in_balance():
    run = Quadratics(generate("star", 3), Compression("topk", 2), dtype=np.float32)
    for _ in range(2000):
        run.step()
    assert run.stacked("x").dtype == run.stacked("e").dtype == np.float32
    assert np.abs(run.stacked("y").sum(axis=0)).max() < 1e-12
    assert run.error() < 2e-6


@pytest.mark.parametrize("compression", [Compression("randk", 3), Compression("qsgd", levels=1)])
def test_defaults_are_stable_with_compressors_that_choose_blindly(compression):
    run = Quadratics(generate("complete", 5), compression, size=30)
    for _ in range(1500):
        run.step()
    assert run.error() < 1e-3
