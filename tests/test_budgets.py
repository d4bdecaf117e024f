"""Budgets in virtual time."""

import numpy as np
import pytest
from msgspec.structs import replace as changed

from cednode.errors import BadInput, Malformed
from cednode.job.budget import Allowance
from cednode.peer.own_pace.peer import OwnPeer
from cednode.peer.streams.meter import HANDSHAKE_BYTES, Meter
from cednode.results.budgets import describe_budgets, describe_rest
from cednode.wire.node_pb2 import StatusReply
from tests.fleets import UNEVEN, Troubled, own_job


def pair(allowance, **keys):
    links = {"latency": "10ms", "budget": allowance}
    delays = {"n0": "50ms", "n1": "50ms"}
    return own_job(topology={"graph": "line", "nodes": 2, "links": links, "delay": delays}, **keys)


@pytest.fixture
def charges(monkeypatch):
    """When any end has paid how much."""
    noted, spend = [], Meter.spend

    def note(self, cost, now):
        noted.append((now, cost))
        spend(self, cost, now)

    monkeypatch.setattr(Meter, "spend", note)
    return noted


def most_in_any(span, charges):
    times, costs = np.transpose(charges)
    totals = np.r_[0, costs.cumsum()]
    return (totals[np.searchsorted(times, times + span)] - totals[:-1]).max()


@pytest.mark.parametrize(
    ("budget", "span", "most"), [("60kB/min", 60, 60e3), ("4.8MB/d", 4320, 240e3)]
)
def test_an_edge_keeps_its_budget_in_any_span_and_the_optimum_is_reached(
    charges, budget, span, most
):
    fleet = Troubled(pair(budget))
    fleet.seconds_to(1e-8, most=3 * span)
    while fleet.now < 1.5 * span:
        fleet.sites["n0"].learner.method.x[:] += 1
        fleet.sites["n0"].peer.notice_new_rows(0.1)
        fleet.wait(span / 20)
    assert 0.8 * most < most_in_any(span, charges) < most


def test_fast_nodes_do_not_use_up_their_decay_on_a_tight_budget():
    links, delays = {"latency": "1ms", "budget": "10MB/d"}, {"n0": "0.1ms", "n1": "0.13ms"}
    topology = {"graph": "line", "nodes": 2, "links": links, "delay": delays}
    fleet = Troubled(own_job(topology=topology, problem=UNEVEN | {"batch": 8}))
    fleet.seconds_to_rest(most=1000)
    assert fleet.error() < 0.005


def test_a_crash_loop_gets_no_new_budget(charges):
    fleet = Troubled(pair("60kB/min"))
    fleet.wait(20)
    fleet.save("n0")
    fleet.save("n1")
    for turn in range(40):
        for node in (["n0"], ["n1"], ["n0", "n1"])[turn % 3]:
            fleet.kill(node)
            fleet.boot(node)
        fleet.wait(1 + turn % 9)
    assert sum(cost == HANDSHAKE_BYTES for _, cost in charges) > 10
    assert most_in_any(60, charges) < 60e3


def test_a_message_holds_the_whole_model_in_few_bits():
    problem = UNEVEN | {"synthetic": {"rows": 10, "features": 900}, "batch": 2}
    (fleet := Troubled(pair("50MB/d", problem=problem))).wait(30)
    assert 450 < fleet.sites["n0"].peer.pace.edges["n1"].message_bytes < 520


def test_the_stricter_end_wins_until_it_relents():
    def connect(one, other):
        hellos = one.hello("n1"), other.hello("n0")
        one.connect(*hellos)
        other.connect(*hellos[::-1])
        return one.meter("n1").budget, other.meter("n0").budget

    def peer(node, job):
        return OwnPeer(job, node, lambda: 0.0)

    free = peer("n0", own_job("line", 2))
    assert connect(free, peer("n1", pair("5MB/d"))) == (Allowance(5e6, 86400),) * 2
    assert connect(free, peer("n1", own_job("line", 2))) == (None, None)
    assert connect(peer("n0", pair("1MB/h")), peer("n1", pair("2MB/d")))[0].bytes == 2e6
    with pytest.raises(Malformed):
        free.connect(
            free.hello("n1"), changed(peer("n1", pair("1MB/h")).hello("n0"), budget_seconds=0)
        )


def test_a_budget_that_cannot_keep_an_edge_is_refused():
    with pytest.raises(BadInput, match="give at least 1MB/d"):
        pair("30kB/h")


def test_budgets_are_put_in_words():
    topics = describe_budgets(pair("50MB/d", budget={"cpu": "10%"}))
    assert topics["edge budgets"] == "50MB/d, at most 92 messages a minute each way (n0-n1)"
    assert topics["node budgets"] == "cpu 10% (n0, n1)"
    assert not describe_budgets(own_job(duration="1h"))
    reply = StatusReply(is_resting=True, neighbors=[{"node": "a", "budget": "5MB/d"}])
    assert describe_rest({"b": reply}) == ["resting, but for new rows: b", "budgets: 5MB/d (a-b)"]


def test_steps_keep_to_their_share_and_the_optimum_is_reached():
    fleet = Troubled(own_job(nodes=3, duration="1h", budget={"cpu": "5%"}))
    seconds = fleet.seconds_to(1e-8, most=100)
    for site in fleet.sites.values():
        assert 0.04 < site.steps * site.step_seconds / seconds < 0.05
        assert site.peer.pace.steps_a_second == pytest.approx(45, rel=0.1)


def test_costly_messages_leave_the_steps_a_good_part_of_the_share():
    fleet = Troubled(
        own_job("star", 4, duration="1h", problem=UNEVEN | {"batch": 8}, budget={"cpu": "20%"})
    )
    hub = fleet.sites["n0"]
    hub.peer.processor_time = lambda: 0.001 * hub.steps + 0.003 * hub.peer.messages_sent
    fleet.wait(5)
    steps, used = hub.steps, hub.peer.processor_time()
    fleet.wait(10)
    assert 0.4 < 0.001 * (hub.steps - steps) / (hub.peer.processor_time() - used) < 0.7


def test_a_pause_for_the_processor_ends_with_the_run():
    topology = {"graph": "line", "nodes": 2, "delay": {"n0": "1s", "n1": "1s"}}
    (fleet := Troubled(own_job(topology=topology, duration="5s", budget={"cpu": "1%"}))).run()
    assert max(site.ended_at for site in fleet.ended.values()) < 7
