"""Local steps, lag, `auto` and `finish: average` in a user's loop."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial

import numpy as np
import pytest
import yaml

import cednode
from cednode.job import load_job
from cednode.peer.learning.learner import Learner
from cednode.results.summary import Overview
from tests.support import models, run_in_memory

LOOP = {"nodes": 2, "problem": None, "rounds": None}
HIDDEN = {"local_steps": 3, "lag": 2}


def in_threads(cluster, body, out="out", nodes=2):
    """Runs `body(member)` at each node, inside its `with` block."""

    def run(rank):
        place = {"job": cluster.job_file, "node": f"n{rank}", "out": cluster.folder / out}
        with cednode.join(np.zeros(6), **place) as member:
            result = body(member)
        return result, member

    with ThreadPoolExecutor() as pool:
        return list(zip(*pool.map(run, range(nodes)), strict=True))


def descend(member, steps):
    """Returns the steps that it was asked to take."""
    taken = []
    while member.round < steps and not member.done:
        taken.append(member.round)
        member.step(member.x - np.arange(6) ** member.rank, lr=2 / (50 + member.round))
    return taken


def bits(out):
    return [x.tobytes() for x in models(out).values()]


def test_a_loop_gives_the_bits_of_the_simulator(cluster):
    method = HIDDEN | {"lr": 1 / 32, "beta": 1 / 16}
    job = load_job(cluster.job(nodes=2, method=method, rounds=10))
    agents = Overview(job).agents
    cluster.job(**LOOP | {"method": method, "rounds": 10})

    def body(member):
        x = member.x
        while not member.done:
            x = member.step(agents[member.rank].gradient(member.round, x))
        return member.round, x.tobytes()

    expected = [agent.x.tobytes() for agent in run_in_memory(job).agents]
    assert in_threads(cluster, body)[0] == tuple((30, x) for x in expected)
    assert bits(cluster.out) == expected


def test_a_step_returns_before_its_message_is_coded(cluster, monkeypatch):
    cluster.job(**LOOP | {"method": {"lag": 1}})
    returned, propose = threading.Barrier(3), Learner.propose
    may_code = threading.Event()

    def held_back(*arguments):
        assert may_code.wait(60)
        return propose(*arguments)

    def body(member):
        member.step(np.ones(6), lr=0.1)
        returned.wait(60)

    monkeypatch.setattr(Learner, "propose", held_back)
    with ThreadPoolExecutor() as pool:
        running = pool.submit(in_threads, cluster, body)
        returned.wait(60)
        may_code.set()
        running.result()


@pytest.mark.parametrize("stop", [9, 10, 11])
@pytest.mark.parametrize("fails", [False, True])
def test_a_loop_that_stops_at_any_step_goes_on_to_the_same_bits(cluster, stop, fails):
    cluster.job(**LOOP | {"method": HIDDEN, "finish": "average"})

    def first_part(member):
        descend(member, stop)
        if fails:
            raise KeyError

    with suppress(KeyError):
        in_threads(cluster, first_part)
    taken, members = in_threads(cluster, lambda member: descend(member, 20))
    # After an error, a round's last step may have to be asked for again.
    assert {steps[0] for steps in taken} <= {stop, stop - (fails and stop == 9)}
    in_threads(cluster, lambda member: descend(member, 20), "whole")
    assert bits(cluster.out) == bits(cluster.folder / "whole") == [members[0].x.tobytes()] * 2


def test_an_asyncio_loop_has_the_bits_of_a_blocking_one(cluster):
    job = cluster.job(**LOOP | {"method": HIDDEN})

    async def train(node):
        async with cednode.join_async(np.zeros(6), job=job, node=node, out=cluster.out) as member:
            while member.round < 20:
                gradient = member.x - np.arange(6) ** member.rank
                await member.step(gradient, lr=2 / (50 + member.round))

    async def both():
        await asyncio.gather(train("n0"), train("n1"))

    asyncio.run(both())
    in_threads(cluster, lambda member: descend(member, 20), "blocking")
    assert bits(cluster.out) == bits(cluster.folder / "blocking")


@pytest.mark.parametrize(
    "keys",
    [
        {"method": {"local_steps": 3}},
        {"method": {"local_steps": 2, "lag": 2}, "on_peer_loss": "evict"},
        {"method": {"name": "ed", "local_steps": 3}, "compression": {"kind": "none"}},
    ],
    ids=["plain", "lag and evict", "ed"],
)
def test_rates_that_change_within_a_round_leave_each_node_at_the_optimum(cluster, keys):
    cluster.job(**LOOP | keys)

    def body(member):
        while member.round < 1200:
            member.step(member.x - member.rank, lr=0.05 + 0.002 * (member.round % 7))

    in_threads(cluster, body)
    np.testing.assert_allclose(list(models(cluster.out).values()), np.full((2, 6), 0.5), atol=1e-9)


def test_one_wrong_rate_among_the_local_steps_is_refused_and_can_be_corrected(cluster):
    cluster.job(**LOOP | {"method": HIDDEN, "checkpoint_every": "1ms"})

    def body(member, wrong=40):
        while member.round < 90:
            rate = 0.01 if (member.rank, member.round) == (1, wrong) else 0.02
            member.step(member.x - member.rank, lr=rate)

    with pytest.raises(cednode.BadInput, match="different learning rates in round 13"):
        in_threads(cluster, body)
    for out in ("out", "right"):
        in_threads(cluster, lambda member: body(member, wrong=None), out)
    assert bits(cluster.out) == bits(cluster.folder / "right")


def test_auto_times_the_first_steps_and_logs_keys_that_repeat_the_run(cluster, caplog):
    slow = {"graph": "line", "nodes": 2, "port": cluster.ports[0], "links": {"latency": "10ms"}}
    auto = {"local_steps": "auto", "lag": "auto"}
    cluster.job(**LOOP | {"topology": slow, "method": auto})
    with caplog.at_level("INFO", "cednode"):
        taken, _ = in_threads(cluster, lambda member: descend(member, 200))
    assert taken == (list(range(200)),) * 2
    line = next(line for line in caplog.messages if line.startswith("auto: "))
    keys = yaml.safe_load("{" + line.removeprefix("auto: ") + "}")
    assert keys["method"]["timed_steps"] == 5
    assert keys["method"]["local_steps"] + keys["method"]["lag"] > 1

    assert in_threads(cluster, lambda member: descend(member, 230))[0][0][0] == 200
    cluster.job(**LOOP | keys)
    in_threads(cluster, lambda member: descend(member, 230), "keys")
    assert bits(cluster.out) == bits(cluster.folder / "keys")


def test_a_loop_may_end_within_its_timed_steps(cluster, caplog):
    cluster.job(**LOOP | {"method": {"lag": "auto"}, "finish": "average"})
    in_threads(cluster, lambda member: descend(member, 2))
    assert bits(cluster.out) == [np.zeros(6).tobytes()] * 2
    assert "the model has not moved" in caplog.text


def test_a_loop_that_ends_before_a_message_is_due_is_told_so(cluster, caplog):
    cluster.job(**LOOP | {"method": HIDDEN})
    for steps, is_told in ((8, True), (9, False)):
        caplog.clear()
        in_threads(cluster, partial(descend, steps=steps))
        assert ("no node has learned from another" in caplog.text) == is_told
