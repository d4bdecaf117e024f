"""Over 100,000 seeded schedules of faults and churn. Run it with `-n` for more cores."""

import pytest

from cednode.peer.in_rounds import exchange
from tests import test_attached_faults as attached
from tests import test_hiding_faults as hiding
from tests.churn import ChurningWorld, assert_balanced
from tests.support import make_job
from tests.system.test_late import LATE_SHAPES, assert_late_churn_ends_in_balance
from tests.test_faults import SHAPES, assert_end_as_undisturbed, job_for

BLOCK = 1000
# The quick tests have the seeds before these.
FIRST_SEEDS = range(BLOCK, 20 * BLOCK, BLOCK)


@pytest.mark.parametrize(("graph", "nodes"), SHAPES)
def test_5_000_schedules_of_churn(monkeypatch, graph, nodes):
    monkeypatch.setattr(exchange, "MAX_WINDOW", 10)
    graph = "ring" if (graph, nodes) == ("line", 4) else graph
    job = make_job(topology={"graph": graph, "nodes": nodes}, on_peer_loss="evict", rounds=10**6)
    for seed in range(BLOCK, 2 * BLOCK):
        print("seed", seed, end="\r")
        (world := ChurningWorld(job, seed)).run(faults=7)
        for part in list(world.parts()):
            assert_balanced(world, part)


@pytest.mark.parametrize(("graph", "nodes"), SHAPES)
@pytest.mark.parametrize("first", FIRST_SEEDS)
def test_95_000_schedules_of_faults(monkeypatch, graph, nodes, first):
    monkeypatch.setattr(exchange, "MAX_WINDOW", 6)
    assert_end_as_undisturbed(job_for(graph, nodes), range(first, first + BLOCK))


@pytest.mark.parametrize("mix", hiding.MIXES)
def test_7_000_schedules_of_faults_with_local_steps_lag_and_averaging(monkeypatch, mix):
    monkeypatch.setattr(exchange, "MAX_WINDOW", 6)
    job = make_job(**{"rounds": 8} | hiding.MIXES[mix])
    hiding.assert_end_as_simulated(job, range(BLOCK, 2 * BLOCK))


@pytest.mark.parametrize("mix", hiding.CHURN)
def test_600_schedules_of_churn_with_a_lag(monkeypatch, mix):
    monkeypatch.setattr(exchange, "MAX_WINDOW", 10)
    hiding.assert_churn_ends_in_balance(hiding.CHURN[mix], 4, range(BLOCK, BLOCK + 300))


def test_1_000_schedules_of_churn_in_the_averaging():
    hiding.assert_averaging_survives_churn(range(BLOCK, 2 * BLOCK))


@pytest.mark.parametrize("shape", LATE_SHAPES, ids=str)
def test_1_000_schedules_of_churn_with_late_nodes(monkeypatch, shape):
    monkeypatch.setattr(exchange, "MAX_WINDOW", 10)
    assert_late_churn_ends_in_balance(shape, range(100, 350))


@pytest.mark.parametrize("mix", attached.MIXES)
def test_6_000_schedules_of_faults_with_an_attached_optimizer(monkeypatch, mix):
    monkeypatch.setattr(exchange, "MAX_WINDOW", 6)
    attached.assert_scripts_end_as_undisturbed(mix, range(BLOCK, 2 * BLOCK))


@pytest.mark.parametrize("method", attached.RETURNING)
def test_600_schedules_of_a_script_that_returns(monkeypatch, method):
    monkeypatch.setattr(exchange, "MAX_WINDOW", 6)
    attached.assert_a_returning_script_ends_with_the_others(method, range(BLOCK, BLOCK + 300))
