"""Going on after a bad gradient, a blow-up, or wrong learning rates."""

import asyncio
import os
import shutil

import numpy as np
import pytest

import cednode
from cednode.daemon.storage.checkpoint import read_checkpoint
from cednode.library.asynchronous import Parts
from cednode.peer.set_up import stages
from tests import troubled
from tests.support import summary
from tests.troubled import SIZE

LOOP = {"problem": None, "rounds": None, "compression": {"keep": "50%"}}


def run_loops(cluster, steps, rate, gradient=troubled.gradient, lr=None, nodes=4, **job):
    """In this process, with a checkpoint after nearly every round.

    Returns for each node its first round and its first and last model, or what it raised.
    """
    job = cluster.job(**LOOP | {"nodes": nodes, "checkpoint_every": 0} | job)

    async def train(node):
        joining = cednode.join_async(np.zeros(SIZE), job=job, node=node, out=cluster.out, lr=lr)
        async with joining as member:
            first = member.round, member.x
            while member.round < steps:
                await asyncio.sleep(0.02)
                g = gradient(member.x, member.rank)
                await member.step(g, lr=rate(member.rank, member.round))
            return *first, member.x

    async def main():
        running = (train(f"n{rank}") for rank in range(nodes))
        return await asyncio.gather(*running, return_exceptions=True)

    return asyncio.run(main())


def steady(rank, round):
    return 0.1


def kinds(results):
    return {type(result) for result in results}


@pytest.mark.parametrize("corrected_rate", [0.1, 0.05, 0.02])
def test_wrong_rates_are_undone_even_where_nodes_have_saved_them(cluster, corrected_rate):
    """Each half of the line agrees within itself, so its far end runs on for two rounds."""

    def corrected(rank, round):
        return corrected_rate if round >= 8 else 0.1

    stopped = run_loops(cluster, 16, lambda rank, k: 0.05 if rank < 3 and k >= 8 else 0.1, nodes=6)
    assert all("different learning rates in round 8" in str(error) for error in stopped)
    resumed = run_loops(cluster, 16, corrected, nodes=6)
    cluster.out = cluster.folder / "undisturbed"
    expected = run_loops(cluster, 16, corrected, nodes=6)
    assert max(first for first, _, _ in resumed) > 0
    assert [x.tobytes() for *_, x in resumed] == [x.tobytes() for *_, x in expected]


def test_wrong_rates_that_cannot_be_undone_leave_a_good_model(cluster):
    """n0 finishes with the wrong rate, and tells n1 that it needs nothing more."""
    run_loops(cluster, 10, lambda rank, round: 0.05 if rank < 2 and round == 9 else 0.1)
    for _ in range(3):
        if kinds(results := run_loops(cluster, 12, steady, peer_timeout="3s")) == {tuple}:
            break
    assert min(first for first, _, _ in results) >= 9


def nan_at_its_model(x, rank):
    return troubled.gradient(x, rank) * (np.nan if rank == 1 and x.mean() > 1 else 1)


def test_after_a_nan_a_lower_rate_goes_on_from_the_last_good_model(cluster):
    stopped = run_loops(cluster, 60, lambda *_: None, nan_at_its_model, lr=0.1)
    assert kinds(stopped) == {cednode.Diverged}
    reached = read_checkpoint(cluster.out / "n1/checkpoint").header.ledger.round
    firsts, starts, _ = zip(*run_loops(cluster, 60, lambda *_: None, lr=0.01), strict=True)
    assert len(set(firsts)) == len({x.tobytes() for x in starts}) == 1
    assert firsts[0] >= reached - 1 > 0
    assert not list(cluster.out.glob("*/diverged.json"))


def test_the_same_nan_twice_is_not_tried_a_third_time(cluster):
    first, second = (str(run_loops(cluster, 60, steady, nan_at_its_model)[1]) for _ in range(2))
    assert "look for a bad batch" in first
    assert "the last good model" in second


def blow_up(cluster, **job):
    stopped = run_loops(cluster, 200, lambda rank, round: 0.1 if round < 20 else 50, **job)
    assert kinds(stopped) == {cednode.Diverged}


@pytest.mark.parametrize("policy", ["stop", "evict"])
def test_the_good_model_may_come_from_any_node_and_the_method_may_change(cluster, policy):
    blow_up(cluster, on_peer_loss=policy)
    for node in ("n0", "n1", "n3"):
        shutil.rmtree(cluster.out / node)
    good = read_checkpoint(cluster.out / "n2/checkpoint.good")
    changed = {"method": {"eta": 0.5}, "compression": {"keep": "25%"}, "on_peer_loss": policy}
    for first, start, _ in run_loops(cluster, 25, steady, **changed):
        assert 0 < first == good.header.ledger.round <= 20
        assert start.tobytes() == good.arrays["x"].tobytes()
    assert {first for first, _, _ in run_loops(cluster, 26, steady, **changed)} == {25}


def test_a_disk_without_hard_links_keeps_copies(cluster, monkeypatch):
    def link(source, target):
        raise PermissionError

    monkeypatch.setattr(os, "link", link)
    blow_up(cluster, nodes=3)
    assert min(first for first, _, _ in run_loops(cluster, 25, steady, nodes=3)) > 10


@pytest.mark.parametrize("policy", ["stop", "evict"])
def test_a_node_that_missed_the_divergence_learns_of_it(cluster, policy):
    job = {"nodes": 2, "on_peer_loss": policy}
    run_loops(cluster, 10, steady, **job)
    shutil.copytree(cluster.out / "n1", cluster.folder / "before")
    blow_up(cluster, **job)
    shutil.rmtree(cluster.out / "n1")
    shutil.copytree(cluster.folder / "before", cluster.out / "n1")
    _, stale = run_loops(cluster, 25, steady, **job, peer_timeout="2s")
    assert "n0 has gone back to the last good model" in str(stale)
    assert min(first for first, _, _ in run_loops(cluster, 25, steady, **job)) > 10


def test_a_daemon_that_blows_up_late_goes_on_with_a_lower_step(cluster):
    """The warm-up takes the step past what is stable."""
    problem = {"kind": "least-squares", "synthetic": {"rows": 30, "features": 6}, "batch": "full"}
    method = {"alpha": 12, "schedule": {"kind": "constant", "warmup": 1000}}
    cluster.job(problem=problem, method=method, rounds=2000, checkpoint_every="10ms")
    assert "the last good model" in cluster.launch().ends_with(3)
    cluster.job(problem=problem, rounds=800)
    assert "resuming" in cluster.launch().ends_with(0)
    log = (cluster.out / "n2/node.log").read_text()
    assert int(log.split("the last good model, of round ")[1].split()[0]) > 10
    assert summary(cluster.out)["optimum_distance"] < 1e-8


def test_a_clipped_gradient_does_not_pass_a_blown_up_model_for_good(cluster):
    def clipped(x, rank):
        return np.clip(troubled.gradient(x, rank), -1, 1)

    unstable = {"method": {"beta": 5, "gamma": 1, "eta": 1}, "nodes": 2}
    assert kinds(run_loops(cluster, 500, steady, clipped, **unstable)) == {cednode.Diverged}
    for _, start, _ in run_loops(cluster, 1, steady, clipped, nodes=2):
        assert np.abs(start).max() < 10


def test_the_seed_and_the_topology_may_change_too(cluster):
    blow_up(cluster, nodes=3)
    assert min(first for first, _, _ in run_loops(cluster, 25, steady, nodes=2, seed=7)) > 10


def test_a_good_model_that_cannot_serve_is_named_and_kept(cluster, caplog, monkeypatch):
    blow_up(cluster, nodes=2)
    good = (cluster.out / "n0/checkpoint.good").read_bytes()
    monkeypatch.setattr(stages, "MAX_MODEL_BYTES", SIZE)
    assert [first for first, _, _ in run_loops(cluster, 5, steady, nodes=2)] == [0, 0]
    assert "n0/checkpoint.unused" in caplog.text
    assert (cluster.out / "n0/checkpoint.unused").read_bytes() == good


@pytest.mark.parametrize("seeded_alike", [True, False])
def test_a_frozen_part_is_kept_and_is_sent_only_if_the_nodes_lack_it(cluster, seeded_alike):
    job = cluster.job(**LOOP, nodes=2, checkpoint_every=0)

    async def train(node, late_rate):
        own = np.random.default_rng(0 if seeded_alike else None).random(SIZE)
        options = {"job": job, "node": node, "out": cluster.out, "parts": Parts([10])}
        async with cednode.join_async(own, **options) as member:
            seen.append((member.round, member.frozen.tobytes()))
            while member.round < 60:
                await asyncio.sleep(0.01)
                await member.step(member.x - 3, lr=0.1 if member.round < 20 else late_rate)

    async def main(rate):
        await asyncio.gather(train("n0", rate), train("n1", rate), return_exceptions=True)

    seen = []
    for rate in (1e4, 0.1):
        asyncio.run(main(rate))
    assert len({frozen for _, frozen in seen}) == 1
    assert seen[2][0] == seen[3][0] > 10
    agreed = read_checkpoint(cluster.out / "n0/checkpoint").header.ledger.agreed
    assert len(stages.result(stages.Start, agreed).model) == 8 * (10 if seeded_alike else SIZE)
