"""Whom the report blames for a run whose link has changed on the way."""

import signal
import time

from cednode.results.history import read_history
from cednode.results.links import read_links
from tests.cluster import wait_for
from tests.relay import Relay
from tests.support import cednode
from tests.system.test_bottlenecks import reported_bottleneck


class SlowRelay(Relay):
    delay = 0.0

    def _forward(self, end):
        time.sleep(self.delay)
        super()._forward(end)


def test_a_tunnel_that_was_slow_for_part_of_the_run_is_named(cluster):
    near, far, relayed, metrics = (f"127.0.0.1:{cluster.ports[i]}" for i in (0, 1, 2, 50))
    nodes = {"n0": {"address": near, "metrics": metrics}, "n1": {"address": relayed, "listen": far}}
    nodes["n0"]["delay"] = nodes["n1"]["delay"] = "20ms"
    job = cluster.job(topology={"nodes": nodes, "edges": [["n0", "n1"]]}, rounds=10**6)
    relay = SlowRelay(cluster.ports[2], ("127.0.0.1", cluster.ports[1]))
    relay.delay = 0.2
    try:
        launch = cluster.launch()
        cluster.reach(10)
        wait_for(lambda: "bottleneck: link n0-n1" in cednode("status", job).stdout)
        relay.delay = 0
        cluster.reach(cluster.round() + 10)
        launch.send_signal(signal.SIGINT)
        launch.ends_with(130)
        assert reported_bottleneck(cluster.out).startswith("link n0-n1")

        # The next process knows only the fast link.
        reached = read_history(cluster.out / "n0/history.jsonl")[-1].round
        cluster.job(topology={"nodes": nodes, "edges": [["n0", "n1"]]}, rounds=reached + 25)
        cluster.launch().ends_with(0)
        assert reported_bottleneck(cluster.out).startswith("link n0-n1")
    finally:
        relay.close()


def test_a_run_that_mostly_waited_for_a_dead_node_names_it(cluster):
    cluster.job(nodes=2, rounds=10**6, peer_timeout="3s")
    survivor, victim = cluster.run_all(2)
    cluster.reach(5)
    victim.kill()
    survivor.ends_with(4)
    link = read_links(cluster.out / "n0").links["n1"]
    assert link.wait_seconds >= link.outage_seconds > 2.5
    assert reported_bottleneck(cluster.out).startswith("no answer from n1, for which n0 waited")
