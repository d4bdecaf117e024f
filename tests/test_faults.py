"""A fault costs time only."""

from collections import Counter

import numpy as np
import pytest

from cednode.methods import METHODS
from cednode.peer import exchange
from tests.faults import World
from tests.support import make_job, run_in_memory

SHAPES = [("line", 2), ("line", 3), ("ring", 3), ("star", 4), ("line", 4)]


@pytest.fixture(autouse=True)
def narrow_window(monkeypatch):
    monkeypatch.setattr(exchange, "MAX_WINDOW", 6)


def job_for(graph, nodes):
    kind = "randk" if graph == "ring" else "topk"
    topology = {"graph": graph, "nodes": nodes}
    return make_job(topology=topology, compression={"kind": kind, "keep": 2}, rounds=9)


def state(agent):
    return {name: array.tobytes() for name, array in agent.learner.method.arrays().items()}


@pytest.mark.parametrize(("graph", "nodes"), SHAPES)
def test_200_fault_schedules_end_as_the_undisturbed_run(graph, nodes):
    job, faults = job_for(graph, nodes), Counter()
    expected = [state(agent) for agent in run_in_memory(job).agents]
    for seed in range(200):
        world = World(job, seed)
        world.run(faults=6)
        assert [state(machine.agent) for machine in world.machines.values()] == expected, seed
        faults += world.faults
    assert len(faults) == 6
    assert min(faults.values()) >= 20, faults


@pytest.mark.parametrize(("graph", "nodes"), SHAPES)
def test_invariants_survive_gradients_that_cannot_be_repeated(graph, nodes):
    job = job_for(graph, nodes)
    for seed in range(40):
        world = World(job, seed, repeatable=False)
        world.run(faults=8)
        methods = [machine.agent.learner.method for machine in world.machines.values()]
        x, u, y = (np.array([getattr(method, name) for method in methods]) for name in "xuy")
        phi = x + methods[0].parameters["gamma"] * u
        assert np.abs(y).max() > 1e-3
        np.testing.assert_allclose(y.sum(axis=0), 0, atol=1e-12, err_msg=str(seed))
        np.testing.assert_allclose(phi - u, job.graph.matrix() @ phi, atol=1e-12, err_msg=str(seed))


@pytest.mark.parametrize("name", METHODS)
def test_every_method_resumes_exactly(name):
    job = make_job(
        method={"name": name},
        rounds=9,
        **({} if METHODS[name].compresses else {"compression": None}),
    )
    expected = [state(agent) for agent in run_in_memory(job).agents]
    for seed in range(8):
        world = World(job, seed)
        world.run(faults=6)
        assert [state(machine.agent) for machine in world.machines.values()] == expected, seed


def test_a_tolerance_stops_all_nodes_in_one_round_whatever_the_faults():
    job = make_job(tolerance=0.02, rounds=500)
    agents = run_in_memory(job).agents
    assert agents[0].learner.converged
    for seed in range(10):
        world = World(job, seed)
        world.run(faults=20)
        assert [state(machine.agent) for machine in world.machines.values()] == list(
            map(state, agents)
        )
