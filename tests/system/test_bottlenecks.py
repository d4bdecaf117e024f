"""Whom `status`, the metrics and the report blame for a slow run."""

import re
import signal
import sys
from unittest.mock import patch

import pytest

from cednode.lab import plots
from cednode.results.history import Record, read_history, write_history
from cednode.results.links import bottleneck, read_links
from tests.support import cednode

JOIN = """
import time, cednode
with cednode.join([0.0] * 8, lr=0.05) as member:
    while True:
        time.sleep(0.1 if member.rank else 0.025)
        member.step(member.x - member.rank)
"""
JOIN_ASYNC = """
import asyncio, cednode
async def train():
    async with cednode.join_async([0.0] * 8, lr=0.05) as member:
        while True:
            await asyncio.sleep(0.1 if member.rank else 0.025)
            await member.step(member.x - member.rank)
asyncio.run(train())
"""


def reported_bottleneck(out):
    cednode("report", out)
    return re.search("bottleneck</th><td>(.*?)</td>", (out / "report.html").read_text())[1]


def assert_the_slow_node_is_named(cluster, script, method, latency):
    """In the script, a step takes 100 ms at n1 and 25 ms at n0."""
    ports = {"port": cluster.ports[0], "metrics_port": cluster.ports[50]}
    topology = {"graph": "line", "nodes": 2, "links": {"latency": latency}, **ports}
    job = cluster.job(topology=topology, method=method, problem=None, rounds=None, compression=None)
    launch = cluster.launch("--", sys.executable, "-c", script)
    cluster.reach(10, rank=1)
    status = cednode("status", job).stdout
    fast, slow = cluster.metrics(0), cluster.metrics(1)
    launch.send_signal(signal.SIGINT)
    launch.ends_with(130)

    assert "bottleneck: node n1, which computes for" in status
    assert reported_bottleneck(cluster.out).startswith("node n1, which computes for")
    assert slow["cednode_compute_seconds_total"] > 2 * fast["cednode_compute_seconds_total"]
    assert fast["cednode_wait_seconds_total"] > slow["cednode_wait_seconds_total"]
    waits = "cednode_barrier_wait_seconds_sum"
    assert fast[waits, "n1"] > slow[waits, "n0"]
    last = read_history(cluster.out / "n1/history.jsonl")[-1]
    assert 0.1 * (last.round * method["local_steps"] - 1) < last.compute_seconds
    assert last.compute_seconds + last.wait_seconds < last.seconds + 0.2  # nothing counts twice
    assert read_links(cluster.out / "n0").links["n1"].wait_seconds >= fast[waits, "n1"] > 0


@pytest.mark.parametrize(
    ("script", "method", "latency"),
    [
        (JOIN, {"local_steps": 1, "lag": 0}, "10ms"),
        (JOIN, {"local_steps": 2, "lag": 2}, "150ms"),  # which the lag hides
        (JOIN_ASYNC, {"local_steps": 2, "lag": 0}, "10ms"),
    ],
    ids=["plain", "lag", "async"],
)
def test_a_slow_script_is_named_and_ctrl_c_keeps_the_waits(cluster, script, method, latency):
    assert_the_slow_node_is_named(cluster, script, method, latency)


def test_the_processors_are_blamed_only_for_round_trips_that_they_can_cause():
    work, waits, edge = {"a": 0.001, "b": 0.001}, {"a": 0.2, "b": 0.2}, ("a", "b")
    assert "processors" in bottleneck(work, {edge: 0.005}, [edge], waits)
    assert bottleneck(work, {edge: 0.4}, [edge], waits) == "link a-b, with a round trip of 400 ms"


def test_the_curves_of_a_stopped_run_end_where_all_nodes_have_been(tmp_path):
    for node, rounds, loss in (("a", 5, 1.0), ("b", 7, 3.0)):
        (tmp_path / node).mkdir()
        records = [Record(k, loss, k, 0, 0, k, k, k, k, [0.0]) for k in range(rounds + 1)]
        write_history(tmp_path / node / "history.jsonl", records)
    with patch.object(plots, "draw_lines", wraps=plots.draw_lines) as drawing:
        cednode("report", tmp_path)
    (losses,) = drawing.call_args_list[0].args[1]
    assert list(losses.y) == [2.0] * 6
