"""A fault costs time only."""

import inspect
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from cednode.errors import PeerLost
from cednode.methods import METHODS
from cednode.peer import peer
from cednode.peer.in_rounds import exchange, rounds
from cednode.peer.set_up.preparation import GoodState, Restart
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
    assert_end_as_undisturbed(job, range(8))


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


def assert_end_as_undisturbed(job, seeds):
    expected = [state(agent) for agent in run_in_memory(job).agents]
    for seed in seeds:
        world = World(job, seed)
        world.run(faults=6)
        assert [state(machine.agent) for machine in world.machines.values()] == expected, seed


def test_a_dead_nodes_late_hello_may_name_a_message_that_both_ends_have_lost():
    assert_end_as_undisturbed(job_for("star", 4), [2804])


@pytest.mark.parametrize(
    ("right", "wrong", "symptom"),
    [
        ("yield from wait(lambda", "(lambda", "exited while n. needed it"),
        ("    if not had_finished:\n", "    if False:\n", "deadlock|which it cannot have|goes on"),
        ("is_on_disk and not unconfirmed()", "not unconfirmed()", "unsaved|goes on"),
    ],
    ids=["leaves without waiting", "says it is done before it saves", "skips its last save"],
)
def test_the_schedules_catch_a_bug_planted_in_the_finishing(monkeypatch, right, wrong, symptom):
    source, scope = inspect.getsource(rounds.finish_run), vars(rounds).copy()
    assert source.count(right) == 1
    exec(source.replace(right, wrong), scope)
    monkeypatch.setattr(peer, "finish_run", scope["finish_run"])
    with pytest.raises((AssertionError, PeerLost), match=symptom):
        assert_end_as_undisturbed(job_for("line", 3), range(200))


@pytest.mark.parametrize("policy", ["stop", "evict"])
def test_a_loop_that_ends_early_stops_the_run_or_is_dropped(policy):
    for seed in range(20):
        world = World(make_job(rounds=9, on_peer_loss=policy), seed)
        world.machines["n0"].last_round = 5
        if policy == "stop":
            with pytest.raises(PeerLost, match="n0 finished after 5 rounds, but n1 goes on"):
                world.run(faults=0)
        else:
            world.run(faults=0)
            assert [machine.peer.round for machine in world.machines.values()] == [5, 9, 9]


def test_a_restart_from_a_good_model_survives_faults():
    job, earlier = make_job(rounds=49), run_in_memory(make_job(rounds=40))
    last = earlier.agents[2]
    good = GoodState(40, last.x, earlier.agreed, last.share.fingerprint())
    restarts, results = {"n0": Restart(1), "n1": Restart(1), "n2": Restart(1, good)}, []
    for seed in range(100):
        world = World(job, seed, restarts=restarts)
        world.run(faults=6 * bool(seed))
        assert {machine.peer.messages_sent for machine in world.machines.values()} == {9, 18}
        results.append([state(machine.agent) for machine in world.machines.values()])
    assert all(result == results[0] for result in results)


def test_the_drivers_read_nothing_inside_the_peer():
    root = Path(__file__).parents[1]
    drivers = [*root.glob("cednode/daemon/**/*.py"), *root.glob("cednode/library/*.py")]
    inside = re.compile(r"peer\.(ledger|exchange|membership|agreement)\b(?! import)")
    assert not [
        path for path in (*drivers, root / "tests/faults.py") if inside.search(path.read_text())
    ]
