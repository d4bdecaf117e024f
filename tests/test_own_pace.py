"""`pace: own` in virtual time."""

import json
import random
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import yaml
from msgspec.structs import replace as changed

from cednode.compress import Compression
from cednode.compress.ladder import Ladder
from cednode.errors import BadInput, Malformed
from cednode.graph.links import LinkModel
from cednode.methods.transfers import Transfers
from cednode.peer.own_pace.stream import EdgeStream
from cednode.peer.streams.frames import Note, Repair, Transfer
from cednode.results.summary import Overview
from cednode.vectors import Update
from tests.fleets import STEP, UNEVEN, Troubled, own_job, unequal
from tests.support import cednode, make_job, models, refusal, summary, write_job

GRAPHS = ("ring", "line", "star", "complete")
WIDE = UNEVEN | {"synthetic": {"rows": 4, "features": 20_000}, "batch": 1}
NOTE = Note(1, 1, 1, 0, 0, 0, False, False, b"")
OWN = {"compression": None, "rounds": None, "pace": "own"}


def mild(job, seed=0):
    return unequal(job, random.Random(seed), slowest=3, thinnest=10, latest=5)


@cache
def overview_for(graph, nodes):
    return Overview(own_job(graph, nodes, peer_timeout="1s"))


def troubled(seed):
    overview = overview_for(GRAPHS[seed % 4], 3 + seed // 4 % 2)
    return Troubled(mild(overview.job, seed), seed, overview)


def assert_ends_agree(fleet):
    fleet.drain()
    for edge in fleet.job.graph.edges:
        (model, share), (their_model, their_share) = fleet.ends_of(*edge)
        np.testing.assert_allclose(model, their_model, rtol=0, atol=1e-12)
        np.testing.assert_allclose(share, -their_share, rtol=0, atol=1e-11)
    total = sum(agent.learner.method.y for agent in fleet.agents.values())
    np.testing.assert_allclose(total, 0, atol=1e-11)


def assert_short_schedules_agree(seeds):
    overview = overview_for("line", 2)
    job = replace(mild(overview.job), peer_timeout=0.08)
    for seed in seeds:
        fleet = Troubled(job, seed, overview)
        fleet.suffer(2, longest=0.12)
        fleet.wait(0.15)
        assert_ends_agree(fleet)


def assert_optimum_after_faults(seeds):
    for seed in seeds:
        (fleet := troubled(seed)).suffer(6, longest=2)
        fleet.seconds_to(1e-8, most=200)
        assert all(len(s.peer.covers) == len(fleet.sites) for s in fleet.sites.values()), seed


@pytest.mark.parametrize("graph", GRAPHS)
def test_an_unequal_fleet_reaches_the_optimum_of_uneven_data(graph):
    assert Troubled(mild(own_job(graph))).seconds_to(1e-8, most=100)


def test_so_it_does_once_the_faults_have_ceased():
    assert_optimum_after_faults(range(4))


def test_the_step_leaves_room_for_the_dual_on_fast_links():
    assert Troubled(mild(overview_for("complete", 3).job, 395)).seconds_to(1e-8, most=60)


def test_a_shorter_sleep_within_a_longer_one_does_not_wake_a_node():
    fleet = Troubled(own_job())
    fleet.sleep("n0", 0.5)
    fleet.sleep("n0", 0.1)
    fleet.wait(0.4)
    assert fleet.sites["n0"].peer.pace.steps == 0


def test_a_sleep_that_is_extended_keeps_the_order_of_frames():
    assert_short_schedules_agree([9721, 11477])


def test_the_ends_of_an_edge_agree_after_any_faults():
    assert_short_schedules_agree(range(150))


def test_the_schedules_catch_a_repair_with_the_wrong_sign(monkeypatch):
    def take_repair(self, frame):
        for part, model, share in self._read(frame):
            self._method.set_edge(self._edge, model, share, part)

    monkeypatch.setattr(EdgeStream, "take_repair", take_repair)
    with pytest.raises(AssertionError, match="Not equal"):
        assert_short_schedules_agree(range(150))


def drift_of_the_duals(messages):
    """Two float32 nodes, whose messages cross and so are added in different orders."""
    rng = np.random.default_rng(0)
    ends = [Transfers(np.ones(4, np.float32), {}, {"e": 0.5}) for _ in range(2)]
    for values in rng.normal(size=(messages // 2, 2, 4)).astype(np.float16).astype(float):
        sent = [Update(None, each) for each in values]
        for end, (own, theirs) in zip(ends, (sent, sent[::-1]), strict=True):
            end.transfer("e", own, 0.3, is_own=True)
            end.transfer("e", theirs, 0.3, is_own=False)
    assert ends[0].y.tolist() == ends[0].shares["e"].astype(np.float32).tolist()
    return np.abs(ends[0].edge_y + ends[1].edge_y).max() / np.abs(ends[0].y).max()


def test_the_duals_of_float32_models_do_not_drift():
    assert drift_of_the_duals(20_000) < 1e-13


def test_no_step_waits_for_a_link_or_a_node():
    fleet = Troubled(job := unequal(own_job(), random.Random(0)))
    fleet.sleep("n1", 3)
    fleet.cut("n2", "n3")
    fleet.wait(2)
    for node in ("n0", "n2", "n3"):
        expected = 2 / job.topology.hosts[node].delay
        assert fleet.sites[node].peer.pace.steps == pytest.approx(expected, abs=1)


def test_a_fleet_at_rest_goes_quiet_and_wakes_again():
    fleet = Troubled(mild(own_job(nodes=3)))
    fleet.wait(55)
    sent = [site.wire_bytes for site in fleet.sites.values()]
    fleet.wait(5)
    assert [site.wire_bytes for site in fleet.sites.values()] == sent
    fleet.agents["n0"].learner.method.x[:] += 1
    fleet.wait(0.1)
    assert fleet.error() > 0.1
    assert fleet.seconds_to(1e-8, most=60)


@pytest.mark.parametrize(("before", "after"), [(2e5, 2e4), (2e4, 2e5)])
def test_messages_follow_a_bandwidth_that_changes_and_keep_the_queue_short(before, after):
    links = {"latency": "50ms", "bandwidth": f"{before:g}bit"}
    topology = {"graph": "line", "nodes": 2, "links": links, "delay": {"n0": "40ms", "n1": "40ms"}}
    fleet = Troubled(own_job(topology=topology, problem=WIDE))
    site, lane = fleet.sites["n0"], fleet._ways["n0", "n1"].lane
    for bandwidth in (before, after):
        fleet.set_link("n0", "n1", LinkModel(0.05, bandwidth=bandwidth))
        fleet.wait(7)
        sent = site.wire_bytes
        fleet.wait(3)
        assert 0.6 < 8 * (site.wire_bytes - sent) / 3 / bandwidth < 1
        assert lane.busy_until - fleet.now < 0.1


def test_a_share_stands_in_for_a_sleeper_and_goes_with_a_dropped_edge():
    fleet = Troubled(mild(own_job("line", 3, peer_timeout="5s")))
    fleet.seconds_to(1e-8, most=100)
    fleet.kill("n2")
    fleet.wait(4.9)
    assert fleet.error() < 1e-7
    assert fleet.sites["n0"].peer.covers == ("n0", "n1", "n2")
    fleet.wait(15)
    assert fleet.sites["n0"].peer.covers == ["n0", "n1"]
    np.testing.assert_allclose(fleet.agents["n0"].x, fleet.overview.optimum(["n0", "n1"]), 1e-6)


def test_a_node_with_an_empty_disk_takes_its_neighbors_model_and_clock():
    fleet = Troubled(mild(own_job("line", 3)))
    fleet.seconds_to(1e-4, most=100)
    fleet.kill("n0")
    fleet.boot("n0")
    fleet.wait(0.3)
    assert fleet.error() < 0.05
    assert fleet.sites["n0"].peer.round > 0.9 * fleet.sites["n1"].peer.round


@pytest.mark.parametrize("end", [{"duration": "2s"}, {"rounds": 200}, {"tolerance": 1e-3}])
def test_all_end_with_one_model_through_crashes_and_cuts(end):
    job = mild(own_job(nodes=3, finish="average", **end))
    (calm := Troubled(job)).run()
    for seed in range(20):
        fleet = Troubled(job, seed, calm.overview)
        fleet.disk_losses = 0  # after the others have left, nothing could make up for one
        fleet.wait(calm.ended["n0"].ended_at - fleet.random.uniform(-0.1, 0.5))
        fleet.suffer(3, longest=0.2)
        fleet.run()
        assert len({fleet.ended[node].model.tobytes() for node in job.graph.nodes}) == 1, seed


@pytest.mark.parametrize(("graph", "crosses"), [("ring", False), ("line", True)])
def test_the_average_crosses_a_thin_edge_only_where_it_must(graph, crosses):
    job = own_job(graph, 4, problem=WIDE, duration="300ms", finish="average")
    links = dict.fromkeys(job.topology.links, LinkModel(0.01, bandwidth=2e7))
    links["n0", "n1"] = LinkModel(0.01, bandwidth=5e4)
    hosts = {node: replace(host, delay=0.05) for node, host in job.topology.hosts.items()}
    (
        fleet := Troubled(replace(job, topology=replace(job.topology, links=links, hosts=hosts)))
    ).run()
    assert len({site.model.tobytes() for site in fleet.ended.values()}) == 1
    assert (max(site.ended_at for site in fleet.ended.values()) > 5) == crosses


@pytest.mark.parametrize(
    "frame",
    [
        Transfer(b"odd", 1.0, 0, 0, 0, 0),
        Transfer(b"", np.inf, 0, 0, 0, 0),
        Transfer(b"", 1.0, 0, 0, 10**6, 0),
        Transfer(b"\x01\x00" + b"\xff" * 12, 1.0, 0, 0, 0, 0),
        Repair(b"", b"", 0),
        changed(NOTE, seconds=np.nan),
        changed(NOTE, end=9),
        changed(NOTE, reports=b"\xc1"),
        changed(NOTE, reports=b"\x81\xa1z\x92\x01\x90"),
    ],
)
def test_a_bad_frame_is_refused_and_changes_nothing(frame):
    (fleet := Troubled(own_job("line", 2))).wait(0.1)
    site = fleet.sites["n0"]
    before = {name: array.tobytes() for name, array in site.learner.arrays().items()}
    with pytest.raises(Malformed):
        site.peer.receive("n1", frame)
    assert {name: array.tobytes() for name, array in site.learner.arrays().items()} == before


@pytest.mark.parametrize("size", [1, 7, 124, 100_000])
@pytest.mark.parametrize("values", ["4bit", "fp16", "fp64"])
def test_a_payloads_length_tells_its_coding(size, values):
    ladder, vector = Ladder(Compression(keep=size, values=values), size), np.sin(np.arange(size))
    for rung in ladder.rungs:
        assert ladder.by_length[len(rung.encode(vector, None))] is rung
    assert ladder.within(np.inf).kept == size
    assert ladder.within(0) is ladder.rungs[0]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"pace": "rounds", "duration": "1s"}, "needs `pace: own`"),
        ({"pace": "fast"}, "rounds"),
        ({"duration": "soon"}, "a duration"),
        ({"method": "choco"}, "choco needs `pace: rounds`"),
        ({"method": {"lag": 2}}, "method.lag.*links choose"),
        ({"method": {"alpha": 2}}, "or give lr"),
        ({"method": {"momentum": 0.5}}, "method.momentum.*for `pace: rounds`"),
        ({"method": {"schedule": "cosine"}, "duration": "1s"}, "schedule needs its own"),
        ({"compression": "sign"}, "sign needs rounds"),
    ],
)
def test_a_key_for_the_other_pace_is_refused(keys, words):
    with pytest.raises(BadInput, match=words):
        make_job(**OWN | keys)


def test_a_job_with_auto_needs_only_its_pace_changed():
    auto = {"method": {"local_steps": "auto", "lag": "auto"}, "compression": {"keep": "auto"}}
    assert make_job(**OWN | auto).settings() == make_job(**OWN).settings()
    assert make_job(**OWN).on_peer_loss == "evict"


def test_simulate_counts_virtual_time_and_repeats_its_bits(tmp_path):
    topology = {"graph": "ring", "nodes": 3, "delay": {"n0": "30ms"}}
    job = write_job(tmp_path, **OWN, topology=topology, duration="1.5s")
    outputs = [cednode("simulate", job, "--out", tmp_path / out).stdout for out in "ab"]
    found = summary(tmp_path / "a")
    assert [node["steps"] for node in found["nodes"].values()] == pytest.approx(
        [50, 1500, 1500], 0.02
    )
    assert "n0 has little say, since it has taken 3.3% as many steps" in outputs[0]
    assert np.array_equal(*(list(models(tmp_path / out).values()) for out in "ab"))
    cednode("report", tmp_path / "a")
    assert "<h2>Pace</h2>" in (tmp_path / "a/report.html").read_text()


def test_rounds_count_the_steps_of_the_fastest_node(tmp_path):
    topology = {"graph": "line", "nodes": 3, "delay": {"n0": "4ms", "n1": "2ms"}}
    cednode(
        "simulate",
        write_job(tmp_path, **OWN | {"rounds": 400}, topology=topology),
        "--out",
        tmp_path,
    )
    steps = [node["steps"] for node in summary(tmp_path)["nodes"].values()]
    assert steps == pytest.approx([100, 200, 400], abs=1)


def test_a_tolerance_ends_the_run_near_the_optimum(tmp_path):
    job = write_job(tmp_path, **OWN, problem=UNEVEN, tolerance=1e-6, duration="60s")
    cednode("simulate", job, "--out", tmp_path)
    assert summary(tmp_path)["seconds"] < 10
    assert 1e-9 < summary(tmp_path)["grad_norm_sq"] ** 0.5 < 1e-6


def test_nodes_that_stand_still_but_apart_are_not_within_the_tolerance():
    """Each is at its own optimum long before a message arrives, and batches give no curvature."""
    topology = {"graph": "line", "nodes": 2, "links": {"latency": "1s"}}
    problem = UNEVEN | {"batch": 30}
    fleet = Troubled(
        own_job(topology=topology, problem=problem, method={"lr": 0.2}, tolerance=0.01)
    )
    fleet.wait(1.9)
    assert not any(site.learner.is_content for site in fleet.sites.values())


def test_events_take_nodes_out_and_bring_them_back(tmp_path):
    job = write_job(tmp_path, **OWN | {"rounds": 3000}, problem=UNEVEN)
    events = [(50, "leave", "n0"), (200, "replace", "n0"), (300, "cut", ["n1", "n2"])]
    listed = [{"round": round, kind: whom} for round, kind, whom in events]
    (script := tmp_path / "events.yaml").write_text(yaml.safe_dump({"events": listed}))
    cednode("simulate", job, "--out", tmp_path, "--events", script)
    assert summary(tmp_path)["covers"] == ["n0", "n1"]
    assert summary(tmp_path)["optimum_distance"] < 1e-8
    noticed = json.loads((tmp_path / "n1/links.json").read_text())["events"]
    assert [text.split()[0] for _, text in noticed] == ["dropped", "joined", "dropped"]


def test_what_cannot_run_at_own_pace_says_so(tmp_path):
    job = write_job(tmp_path, **OWN, duration="forever")
    assert "this run has no end" in refusal("simulate", job, "--out", tmp_path)
    assert "need `pace: rounds`" in refusal("tune", job, "--out", tmp_path / "tuned.yaml")


def test_a_run_that_ends_before_its_links_have_carried_much_says_so(tmp_path):
    topology = {"graph": "line", "nodes": 2, "links": {"latency": "50ms"}}
    job = write_job(tmp_path, **OWN, topology=topology, duration="200ms")
    assert "no edge has carried its model" in cednode("simulate", job, "--out", tmp_path).stdout


def test_a_step_that_is_too_long_is_a_divergence(tmp_path):
    job = write_job(tmp_path, **OWN, duration="1s", method={"lr": 50})
    output = cednode("simulate", job, "--out", tmp_path, expect=3).stderr
    assert "lower method.lr (now 50)" in output


@pytest.mark.parametrize(("delay", "is_suggested"), [({"n1": STEP * 10}, True), ({}, False)])
def test_check_suggests_it_where_one_part_holds_up_the_rounds(tmp_path, delay, is_suggested):
    topology = {"graph": "ring", "nodes": 4, "links": {"latency": "20ms"}, "delay": delay}
    output = cednode("check", write_job(tmp_path, topology=topology)).stdout
    assert ("node n1 sets the pace of all rounds; with `pace: own`" in output) == is_suggested
