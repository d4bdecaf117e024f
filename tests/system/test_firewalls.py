"""Edges on which only one end can call, and calls that cross."""

import asyncio
from contextlib import ExitStack, closing

import pytest

from cednode.daemon.links import dialer
from cednode.job import load_job
from tests.cluster import train_in_this_process
from tests.relay import Relay
from tests.support import assert_as_simulated
from tests.system.test_network import finish, reach, start


@pytest.mark.parametrize("closed", [[1], [0, 2]], ids=["the middle", "both ends"])
def test_nodes_whose_firewall_drops_all_calls_train_and_return(cluster, hosts, closed):
    rule = "type filter hook input priority 0; tcp dport 7001 counter drop;"
    for rank in closed:
        hosts.run(rank, f"nft 'table inet nat {{ chain input {{ {rule} }}; }}'")
    nodes = start(cluster, hosts, rounds=3000, checkpoint_every="100ms")
    reach(cluster, 30)
    for rank in (1, 2):
        assert nodes[rank].poll() is None
        nodes[rank].kill()
        nodes[rank].wait()
        nodes[rank] = cluster.run(f"n{rank}", prefix=hosts.inside(rank))
    finish(cluster, nodes)
    assert hosts.dropped(closed[-1]) > 0


def test_calls_that_cross_at_each_break_change_no_bit(cluster, monkeypatch):
    monkeypatch.setattr(dialer, "_LEADERS_START", 0)
    monkeypatch.setattr(dialer, "_USUAL_PAUSE", dialer._FIRST_PAUSE)
    ports = cluster.ports
    nodes = {
        node: {"address": f"127.0.0.1:{ports[rank]}", "listen": f"127.0.0.1:{ports[rank + 2]}"}
        for rank, node in enumerate("ab")
    }
    job = cluster.job(topology={"nodes": nodes, "edges": [["a", "b"]]}, rounds=3000)
    with ExitStack() as stack:
        relays = [
            stack.enter_context(closing(Relay(ports[rank], ("127.0.0.1", ports[rank + 2]), 2500)))
            for rank in range(2)
        ]
        asyncio.run(train_in_this_process(load_job(job), cluster.out))
    assert min(relay.connections for relay in relays) > 10
    assert_as_simulated(job, cluster.out)
