"""Local steps, lag, `auto` and `finish: average` under the seeded faults and churn."""

import numpy as np
import pytest

from cednode.errors import Malformed, PeerLost
from cednode.lab.simulate import Simulation
from cednode.peer.in_rounds import exchange
from cednode.peer.set_up.assembly import assemble
from cednode.peer.streams.frames import Closing, Mean, Sum
from cednode.problems.sources import load_shares
from tests.churn import ChurningWorld, assert_balanced
from tests.faults import TIMING, World
from tests.support import make_job

MIXES = {
    "steps": {"method": {"local_steps": 3}},
    "lag": {"method": {"lag": 2}, "topology": {"graph": "ring", "nodes": 3}},
    "lag past the end": {"method": {"lag": 12}},
    "average": {"finish": "average", "topology": {"graph": "ring", "nodes": 4}, "rounds": 3},
    "all": {
        "method": {"local_steps": 2, "lag": 1},
        "compression": {"keep": 4, "values": "4bit"},
        "finish": "average",
    },
    "all under evict": {
        "method": {"local_steps": 2, "lag": 1},
        "finish": "average",
        "on_peer_loss": "evict",
    },
    "auto": {"method": {"local_steps": "auto", "lag": "auto"}, "compression": {"keep": "auto"}},
}
CHURN = {"lag": {"lag": 2}, "steps and lag": {"local_steps": 2, "lag": 1}}


@pytest.fixture(autouse=True)
def narrow_window(monkeypatch):
    monkeypatch.setattr(exchange, "MAX_WINDOW", 6)


def assert_end_as_simulated(job, seeds, faults=6):
    shares = load_shares(job.problem, job.seed, job.graph.nodes, job.graph.nodes)
    simulation = Simulation(assemble(job, shares, lambda *_: TIMING)[0])
    while not simulation.at_end:
        simulation.step()
    expected = [x.tobytes() for x in simulation.final_models().values()]
    for seed in seeds:
        (world := World(job, seed)).run(faults)
        assert [machine.model for machine in world.machines.values()] == expected, seed
    return simulation


def assert_churn_ends_in_balance(method, nodes, seeds):
    topology = {"graph": "ring", "nodes": nodes}
    job = make_job(topology=topology, method=method, on_peer_loss="evict", rounds=10**6)
    for seed in seeds:
        print("seed", seed, end="\r")
        (world := ChurningWorld(job, seed)).run(faults=7)
        for part in list(world.parts()):
            assert_balanced(world, part)


def assert_averaging_survives_churn(seeds):
    topology = {"graph": "ring", "nodes": 4}
    job = make_job(topology=topology, on_peer_loss="evict", finish="average", rounds=3)
    for seed in seeds:
        print("seed", seed, end="\r")
        world = ChurningWorld(job, seed)
        while not any(machine.peer.is_finishing for machine in world.machines.values()):
            world.tick()
        for _ in range(world.random.randrange(25)):
            world.tick()
        world.random.choice([world.depart, world.break_link, world.evict_one_sidedly])()
        stayed = [machine for machine in world.machines.values() if not machine.gone]
        for _ in range(1000):
            if not all(machine.gone for machine in stayed):
                world.tick()
        assert all(machine.gone and machine.model for machine in stayed)
        # What is left of the ring is connected, but a node may have had the mean of all by then.
        assert len({machine.model for machine in stayed}) == 1


@pytest.mark.parametrize("mix", MIXES)
def test_fault_schedules_end_as_the_simulator_does(mix):
    simulation = assert_end_as_simulated(make_job(**{"rounds": 8} | MIXES[mix]), range(25))
    if mix == "auto":
        assert simulation.agents["n0"].plan.cadence.lag > 0


def test_a_tolerance_with_a_lag_stops_all_nodes_in_one_round():
    job = make_job(method={"lag": 2}, tolerance=0.02, rounds=500, finish="average")
    assert assert_end_as_simulated(job, range(5), faults=20).round < 500


@pytest.mark.parametrize("mix", CHURN)
def test_churn_ends_with_every_part_in_balance(mix):
    assert_churn_ends_in_balance(CHURN[mix], 3, range(15))


def test_the_nodes_that_stay_end_with_one_model_when_an_edge_goes_in_the_averaging():
    assert_averaging_survives_churn(range(30))


def test_the_average_is_the_mean_of_the_nodes_own_models():
    job = make_job(topology={"graph": "star", "nodes": 4}, finish="average", rounds=5)
    (world := World(job, 0)).run(faults=0)
    own = [machine.agent.x for machine in world.machines.values()]
    assert np.ptp(own, axis=0).max() > 0.01
    np.testing.assert_allclose(np.frombuffer(world.machines["n3"].model), np.mean(own, axis=0))


@pytest.mark.parametrize("finish", ["own", "average"])
def test_a_loop_that_ends_within_the_lag_of_the_others_is_noticed(finish):
    for seed in range(20):
        world = World(make_job(rounds=9, method={"lag": 3}, finish=finish), seed)
        world.machines["n0"].last_round = 8
        with pytest.raises(PeerLost, match="n0 finished after 8 rounds, but n1 goes on"):
            world.run(faults=0)


@pytest.mark.parametrize(
    "frame", [Sum(b"short"), Mean(np.full(6, np.nan).tobytes()), Closing(5, [2], False)]
)
def test_a_bad_frame_of_the_averaging_is_refused(frame):
    (world := World(make_job(finish="average", rounds=5), 0)).run(faults=0)
    one, other = world.machines["n0"].peer, world.machines["n1"].peer
    hellos = one.hello("n1"), other.hello("n0")
    one.connect(*hellos)
    other.connect(*reversed(hellos))
    for _ in range(4):
        for sender, receiver in ((one, other), (other, one)):
            if sent := sender.next_frame(receiver.node):
                receiver.receive(sender.node, sent)
    with pytest.raises(Malformed, match=r"wrong size|does not have"):
        one.receive("n1", frame)


def test_a_boost_ends_as_the_simulator_does(tmp_path):
    rng = np.random.default_rng(0)
    np.savez(tmp_path / "rows.npz", x=(x := rng.normal(size=(60, 3))), y=x[:, 0] > 0)
    problem = {"kind": "logistic", "data": str(tmp_path / "rows.npz"), "batch": 8}
    job = make_job(problem=problem, method={"lag": 1}, rounds=16)
    simulation = assert_end_as_simulated(job, range(15))
    assert simulation.agents["n0"].learner.arrays()["boost"].min() > 0
