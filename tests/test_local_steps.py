"""Local steps and lag: the recursion, its exactness, and the keys."""

import numpy as np
import pytest

from cednode.errors import BadInput
from cednode.lab.bench import Bench, Setting
from cednode.lab.simulate import Simulation
from cednode.results.summary import Overview
from tests.support import cednode, make_job, run_in_memory, summary, write_job

UNEVEN = {"kind": "least-squares", "synthetic": {"rows": 40, "features": 6}, "batch": "full"}


@pytest.mark.parametrize("values", ["fp16", "4bit"])
@pytest.mark.parametrize("lag", [0, 1, 4])
@pytest.mark.parametrize("steps", [1, 4, 16])
def test_least_squares_reaches_1e_8_with_default_gains(steps, lag, values):
    job = make_job(
        topology={"graph": "ring", "nodes": 5},
        problem=UNEVEN,
        method={"local_steps": steps, "lag": lag},
        compression={"keep": 2, "values": values},
    )
    bench = Bench(job)
    errors = (np.abs(x - bench.optimum).max() for _, x in bench.run(Setting.of(job), [0], 3000))
    assert any(error < 1e-8 * np.abs(bench.optimum).max() for error in errors)


@pytest.mark.parametrize(
    "changes",
    [
        {"method": {"local_steps": 4, "lag": 1}, "compression": {"keep": 3, "values": "4bit"}},
        {"method": {"local_steps": 2, "lag": 2}, "on_peer_loss": "evict"},
        {"method": {"name": "ed", "local_steps": 4}, "compression": None},
        {"method": {"lag": 1}, "compression": {"kind": "sign", "block": 3, "values": "8bit"}},
    ],
)
def test_the_nodes_own_learners_are_exact_too(tmp_path, changes):
    job = write_job(tmp_path, problem=UNEVEN, rounds=5000, tolerance=1e-10, **changes)
    cednode("simulate", job, "--out", tmp_path / "out")
    assert summary(tmp_path / "out")["optimum_distance"] < 1e-8
    assert summary(tmp_path / "out")["rounds"] < 5000


@pytest.mark.parametrize(("steps", "lag"), [(1, 0), (3, 0), (1, 2), (3, 1)])
def test_the_recursion_in_the_models_units(steps, lag):
    given = {"alpha": 0.4, "beta": 0.1, "gamma": 0.3, "theta": 0.7, "eta": 0.5}
    job = make_job(
        method=given | {"local_steps": steps, "lag": lag},
        compression={"keep": 2, "values": "fp64"},
        rounds=12,
    )
    agents, laplacian = Overview(job).agents, np.eye(3) - job.graph.matrix()
    alpha, beta, gamma, theta, eta = given.values()
    x, w, z, phi, u, y = np.zeros((6, 3, 6))
    sent = [np.zeros((3, 6))] * lag
    for round in range(job.rounds):
        point, w = w if lag else x, x
        for step in range(round * steps, (round + 1) * steps):
            gradients = np.array([a.gradient(step, p) for a, p in zip(agents, point, strict=True)])
            point = w = w - alpha * beta * gradients - y / steps
        change = w - x - gamma * theta * u
        wanted = change + eta * (z - phi)
        sent.append(wanted * (np.abs(wanted) >= np.sort(np.abs(wanted))[:, [-2]]))
        z, phi, u = z + change, phi + sent[-1], u + laplacian @ sent[round]
        y = y + beta * gamma * u
        x = phi - gamma * u
    np.testing.assert_allclose([agent.x for agent in run_in_memory(job).agents], x, atol=1e-13)


def test_the_tuners_fast_path_follows_the_simulator():
    job = make_job(
        method={"local_steps": 3, "lag": 2}, compression={"keep": 2, "values": "4bit"}, rounds=20
    )
    *_, (_, x) = Bench(job).run(Setting.of(job), [job.seed], job.rounds)
    np.testing.assert_allclose(x[0], [agent.x for agent in run_in_memory(job).agents], atol=1e-12)


def test_with_a_lag_a_message_has_no_effect_until_it_is_due():
    def first_node_after(rounds, neighbors_rate):
        agents = Overview(make_job(method={"lag": 3})).agents
        agents[1].learner.method.parameters["alpha"] *= neighbors_rate
        simulation = Simulation(agents)
        for _ in range(rounds):
            simulation.step()
        return agents[0].x.tobytes()

    assert first_node_after(3, 1) == first_node_after(3, 2)
    assert first_node_after(4, 1) != first_node_after(4, 2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method": {"name": "choco", "lag": 1}}, "lag: choco cannot .* only ced-ef can"),
        ({"method": {"name": "beer", "local_steps": 2}}, "only ced-ef and ed can"),
        ({"method": {"name": "ed", "lag": 1}, "compression": None}, "ed cannot"),
        ({"method": {"name": "cedas", "lag": "auto"}}, "lag: only ced-ef can choose"),
        ({"method": "choco", "compression": {"keep": "auto"}}, "keep: only ced-ef can choose"),
        ({"compression": {"kind": "sign", "keep": "auto"}}, "no use for this"),
        ({"compression": {"block": 8}}, "no use for this"),
        ({"method": {"lag": 65}}, "from 0 to 64, or auto"),
        ({"method": {"local_steps": 0}}, "from 1 to 1,000,000, or auto"),
        ({"method": {"timed_steps": 3}}, "for a loop of your own"),
        ({"finish": "mean"}, "choose from own, average"),
    ],
)
def test_what_cannot_be_done_is_refused(changes, message):
    with pytest.raises(BadInput, match=message):
        make_job(**changes)


def test_keys_at_their_defaults_leave_the_job_as_it_was():
    spelled = make_job(method={"name": "choco", "local_steps": 1, "lag": 0}, finish="own")
    assert spelled.settings() == make_job(method="choco").settings()


def test_the_papers_theorems_are_not_applied(tmp_path):
    for method, is_judged in [({}, True), ({"lag": 1}, False), ({"local_steps": 2}, False)]:
        output = cednode("check", write_job(tmp_path, method=method), "--json").stdout
        assert ('"nonconvex": null' not in output) == is_judged
