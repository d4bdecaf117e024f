"""A run without end, in virtual time: its nodes rest, and wake when there is something to learn."""

import random
from dataclasses import replace

import numpy as np
import pytest

from cednode.peer.own_pace.rest import may_rest
from cednode.results.pace import lack_of_say
from tests.fleets import UNEVEN, Troubled, own_job, unequal

NOISY = UNEVEN | {"batch": 8}


def line(nodes=3, latency="10ms", **keys):
    delays = {f"n{rank}": "10ms" for rank in range(nodes)}
    topology = {"graph": "line", "nodes": nodes, "links": {"latency": latency}, "delay": delays}
    return own_job(topology=topology, **keys)


def use_in(fleet, seconds):
    """The most steps and bytes of any node."""

    def totals():
        return np.array([(site.peer.pace.steps, site.wire_bytes) for site in fleet.sites.values()])

    before = totals()
    fleet.wait(seconds)
    return (totals() - before).max(axis=0)


def pull(fleet, node, by):
    """Adds to a node's gradient, as other rows would."""
    site = fleet.sites[node]
    source_at = site.source_at
    site.source_at = lambda step: lambda x: source_at(step)(x) + by


def slope(fleet):
    """The length of the mean gradient, at the first node's model."""
    x = fleet.agents["n0"].x
    return np.linalg.norm(np.mean([site.source_at(0)(x) for site in fleet.sites.values()], axis=0))


@pytest.mark.parametrize(("problem", "error"), [(UNEVEN, 1e-10), (NOISY, 0.005)])
def test_a_fleet_with_nothing_to_learn_is_nearly_idle(problem, error):
    fleet = Troubled(line(problem=problem))
    fleet.seconds_to_rest(most=40)
    assert fleet.error() < error
    steps, sent = use_in(fleet, 3600)
    assert steps < 70 and sent < 10_000
    assert fleet.error() < error
    assert all(site.peer.is_idle for site in fleet.sites.values())


def test_slow_links_and_nodes_do_not_pass_for_the_end_of_progress():
    fleet = Troubled(unequal(own_job(nodes=3), random.Random(0), slowest=10, latest=100))
    fleet.seconds_to_rest(most=1000)
    assert fleet.error() < 1e-10


def test_new_rows_set_nodes_to_work_that_are_hops_away():
    fleet = Troubled(line(4))
    fleet.seconds_to_rest(most=60)
    fleet.wait(300)
    pull(fleet, "n3", 1.0)
    fleet.sites["n3"].peer.notice_new_rows(0.5)
    steps = fleet.sites["n0"].peer.pace.steps
    fleet.wait(0.5)
    assert fleet.sites["n0"].peer.pace.steps > steps + 30
    fleet.wait(5)
    assert slope(fleet) < 1e-2
    fleet.wait(40)
    assert slope(fleet) < 1e-10


@pytest.mark.parametrize("latency", ["10ms", "1s"])
def test_a_trickle_of_rows_costs_little_and_is_followed(latency):
    fleet = Troubled(line(latency=latency))
    fleet.seconds_to_rest(most=1000)
    pull(fleet, "n2", drift := np.zeros(6))
    steps = 0
    for _ in range(500):
        drift += 1 / 5000
        fleet.sites["n2"].peer.notice_new_rows(1 / 5000)
        steps += use_in(fleet, 1)[0]
    assert steps < 800
    assert slope(fleet) < 0.1 * np.linalg.norm(drift) / 3


def test_a_node_that_leaves_or_returns_wakes_the_whole_fleet():
    fleet = Troubled(line(4, peer_timeout="5s"))
    fleet.seconds_to_rest(most=60)
    fleet.wait(300)
    fleet.kill("n3")
    fleet.wait(5.1)
    assert not any(site.peer.pace.is_resting for site in fleet.sites.values())
    fleet.seconds_to_rest(most=60)
    np.testing.assert_allclose(fleet.agents["n0"].x, fleet.overview.optimum(["n0", "n1", "n2"]))
    fleet.boot("n3")
    assert fleet.seconds_to(1e-8, most=40)


def test_the_end_of_the_run_reaches_a_fleet_at_rest():
    fleet = Troubled(line())
    fleet.seconds_to_rest(most=40)
    fleet.wait(300)
    fleet.sites["n0"].peer._course.reach(1)
    fleet.sites["n0"].peer.on_stir()
    fleet.wait(1)
    assert len(fleet.ended) == 3


def test_a_node_that_has_rested_has_had_its_say():
    fleet = Troubled(line(2))
    fleet.seconds_to_rest(most=40)
    fleet.wait(20)
    fleet.save("n0")
    fleet.kill("n0")
    fleet.boot("n0")
    pace = fleet.sites["n0"].peer.pace
    assert lack_of_say(10**8, pace) is None
    assert lack_of_say(10**8, pace._replace(has_rested=False))


@pytest.mark.parametrize("end", [{"duration": "1h"}, {"rounds": 10**6}, {"tolerance": 1e-3}])
def test_a_run_with_an_end_and_a_script_keep_their_speed(end):
    assert may_rest(own_job())
    assert not may_rest(own_job(**end))
    assert not may_rest(replace(own_job(), problem=None))


def test_an_old_fleet_with_batches_still_follows_a_change_of_its_members():
    fleet = Troubled(line(problem=NOISY, peer_timeout="1s"))
    fleet.seconds_to_rest(most=40)
    for agent in fleet.agents.values():
        agent.learner.steps.counts.steps += 10**8
    fleet.wait(300)
    fleet.kill("n2")
    left = fleet.overview.optimum(["n0", "n1"])
    before = np.linalg.norm(fleet.agents["n0"].x - left)
    fleet.wait(600)
    assert np.linalg.norm(fleet.agents["n0"].x - left) < 0.2 * before
