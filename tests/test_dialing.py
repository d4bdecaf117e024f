"""Either end of an edge may dial."""

import asyncio

import pytest

from cednode.daemon.links.tls import load_identity
from cednode.errors import BadInput
from cednode.job import load_job
from tests.cluster import train_in_this_process
from tests.support import assert_as_simulated, make_job


@pytest.mark.parametrize("hidden", "abc")
@pytest.mark.parametrize("has_address", [False, True], ids=["no address", "behind NAT"])
def test_rounds_keep_their_bits_whichever_node_takes_no_call(cluster, hidden, has_address):
    ports = iter(cluster.ports)
    nodes = {node: {"address": f"127.0.0.1:{next(ports)}"} for node in "abc"}
    nodes[hidden] = nodes[hidden] | {"listen": f"127.0.0.1:{next(ports)}"} if has_address else None
    topology = {"nodes": nodes, "edges": [["a", "b"], ["b", "c"], ["a", "c"]]}
    job = cluster.job(topology=topology, rounds=10)
    asyncio.run(train_in_this_process(load_job(job), cluster.out))
    assert_as_simulated(job, cluster.out)


def test_an_edge_needs_one_address():
    with pytest.raises(BadInput, match="neither a nor b has an `address`"):
        make_job(topology={"nodes": {"a": {}, "b": None}, "edges": [["a", "b"]]})


def test_a_node_that_only_dials_needs_tls_beyond_loopback_too():
    topology = {"nodes": {"a": {}, "b": {"address": "192.0.2.1:7001"}}, "edges": [["a", "b"]]}
    with pytest.raises(BadInput, match=r"would dial 192\.0\.2\.1:7001, beyond loopback, without"):
        load_identity(make_job(topology=topology), "a")
