"""Real connections that break in mid-frame, carry nothing, or lead to a busy neighbor."""

import asyncio
import os
import shutil
import socket
import sys
import textwrap
from contextlib import closing

import numpy as np
import pytest

import cednode
from cednode.daemon.links import sockets
from cednode.daemon.links.resolver import grpc_target
from cednode.job import Address, load_job
from tests import support
from tests.cluster import train_in_this_process, wait_for
from tests.relay import Relay
from tests.support import assert_as_simulated

SIZE = 50_000  # 100 kB in fp16
LARGE = {
    "problem": {"kind": "least-squares", "synthetic": {"rows": 2, "features": SIZE}},
    "compression": "none",
    "rounds": 3,
}


def behind_a_relay(cluster, **changes):
    first, second, relayed = (f"127.0.0.1:{port}" for port in cluster.ports[:3])
    nodes = {"n0": {"address": first}, "n1": {"address": relayed, "listen": second}}
    return cluster.job(topology={"nodes": nodes, "edges": [["n0", "n1"]]}, **changes)


def relay_for(cluster, budget):
    return closing(Relay(cluster.ports[2], ("127.0.0.1", cluster.ports[1]), budget))


def test_messages_longer_than_any_connection_lasts_arrive(cluster):
    job = behind_a_relay(cluster, **LARGE)
    with relay_for(cluster, budget=60_000) as relay:
        asyncio.run(train_in_this_process(load_job(job), cluster.out))
    assert relay.connections >= 6
    assert_as_simulated(job, cluster.out)


def test_so_do_a_starting_model_and_the_models_of_a_join(cluster):
    job = behind_a_relay(cluster, problem=None, rounds=None, on_peer_loss="evict")
    gone, last, starts = asyncio.Event(), [], {}

    def join(node):
        own = np.full(SIZE // 2, float(node == "n0"))
        return cednode.join_async(own, job=job, node=node, out=cluster.out, lr=0.1)

    async def train(member):
        while not last or member.round < last[0]:
            # No slope: two values a round would diverge at this rate, if the join took long.
            await member.step(0 * member.x)
            if gone.is_set() and member.rank and len(member.covers) == 2 and member.round > 9:
                last.append(member.round + 5)

    async def stays():
        async with join("n0") as member:
            await train(member)
            return member.covers

    async def returns():
        async with join("n1") as member:
            starts["n1"] = member.x
            await member.step(member.x)
        shutil.rmtree(cluster.out / "n1")
        gone.set()
        async with join("n1") as member:
            await train(member)
            return member.covers

    async def main():
        return await asyncio.wait_for(asyncio.gather(stays(), returns()), 100)

    with relay_for(cluster, budget=120_000):
        assert asyncio.run(main()) == [["n0", "n1"]] * 2
    assert starts["n1"].all()


def test_a_link_that_connects_but_carries_nothing_is_unreachable(cluster):
    job = behind_a_relay(cluster, **LARGE, peer_timeout="4s")
    with relay_for(cluster, budget=1800):
        outputs = [node.ends_with(4) for node in cluster.run_all(2)]
    assert "nothing new gets through" in "".join(outputs)
    with relay_for(cluster, budget=10**9):
        asyncio.run(train_in_this_process(load_job(job), cluster.out))
    assert_as_simulated(job, cluster.out)


def run_script(cluster, body):
    script = "import ctypes, logging, os, time, numpy as np, cednode\n"
    script += "logging.basicConfig(level='INFO')\n" + textwrap.dedent(body)
    return cluster.launch("--", sys.executable, "-c", script)


def test_a_neighbor_that_holds_pythons_lock_is_alive(cluster):
    cluster.job(nodes=2, problem=None, rounds=None, peer_timeout="5s")  # silent after 3 s
    body = """
    with cednode.join(np.zeros(3), lr=0.1) as member:
        for step in range(2):
            if member.rank == step:
                ctypes.PyDLL(None).sleep(4)
            member.step(member.x)
    """
    run_script(cluster, body).ends_with(0)
    assert (cluster.out / "n0/node.log").read_text().count("connected to") == 1


def test_cuts_during_a_step_longer_than_the_timeout_lose_nobody(cluster):
    behind_a_relay(cluster, problem=None, rounds=None, peer_timeout="4s")
    body = f"""
    with cednode.join(np.zeros(3), lr=0.1) as member:
        while member.rank and not os.path.exists("{cluster.folder}/over"):
            time.sleep(0.1)
        member.step(member.x)
    """
    with relay_for(cluster, budget=10**9) as relay:
        launch, log = run_script(cluster, body), cluster.out / "n0/node.log"
        for count in range(1, 16):  # with the pauses between calls, over 4 s
            wait_for(lambda: log.exists() and log.read_text().count("connected to") >= count)  # noqa: B023
            relay.cut()
        (cluster.folder / "over").touch()
        launch.ends_with(0)


def test_without_the_kernels_counts_pings_find_a_silent_connection(cluster, monkeypatch):
    monkeypatch.setattr(sockets, "counts_traffic", lambda: False)
    job = behind_a_relay(cluster, rounds=300, peer_timeout="12s")

    async def main(relay):
        training = asyncio.create_task(train_in_this_process(load_job(job), cluster.out))
        while relay.carried < 5000:
            await asyncio.sleep(0.001)
        relay.silence()
        await asyncio.wait_for(training, 100)

    with relay_for(cluster, budget=10**9) as relay:
        asyncio.run(main(relay))
    assert relay.connections == 2


def test_calls_that_failed_leave_no_connection_behind(cluster):
    cluster.job(nodes=2, problem=None, rounds=None)
    body = f"""
    import gc
    from cednode.daemon.links.sockets import tcp_sockets
    gc.disable()  # a node that waits makes too little garbage for a collection
    time.sleep(2 * (os.environ["CEDNODE_NODE"] == "n1"))
    with cednode.join(np.zeros(3), lr=0.1) as member:
        time.sleep(5)  # gRPC would have dialed again by now
        ends = [found.remote.port for found in tcp_sockets() if found.remote]
        print("connections:", ends.count({cluster.ports[1]}))
        member.step(member.x)
    """
    run_script(cluster, body).ends_with(0)
    assert "connections: 1\n" in (cluster.out / "n0/node.log").read_text()


def test_finding_sockets_leaves_a_programs_own_alone():
    with socket.create_server(("127.0.0.1", 0)) as own:
        socket.setdefaulttimeout(5)
        try:
            assert own.fileno() in [found.descriptor for found in sockets.tcp_sockets()]
        finally:
            socket.setdefaulttimeout(None)
        assert os.get_blocking(own.fileno())


@pytest.mark.parametrize("tls", [False, True])
def test_a_name_that_only_the_system_knows(cluster, monkeypatch, tls):
    known = socket.getaddrinfo

    def getaddrinfo(host, *rest, **options):
        # Nothing listens on the first address of each, as where a host has several.
        hosts = ["127.0.0.9", "127.0.0.1"] if host.startswith("far") else [host]
        hosts = ["127.0.0.1"] if host == "pi-a.local" else hosts
        return [place for each in hosts for place in known(each, *rest, **options)]

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    nodes = {
        f"n{i}": {"address": f"far-{i}.local:{port}", "listen": f"pi-a.local:{port}"}
        for i, port in enumerate(cluster.ports[:2])
    }
    topology = {"nodes": nodes, "edges": [["n0", "n1"]]}
    job = cluster.job(topology=topology, tls="certs" if tls else "off")
    if tls:
        support.cednode("certs", job)
    asyncio.run(train_in_this_process(load_job(job), cluster.out))
    assert_as_simulated(job, cluster.out)
    assert "not running" in support.cednode("status", job, expect=4).output


def test_a_name_that_nothing_knows_is_named(cluster, monkeypatch):
    def getaddrinfo(*_, **__):
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    job = cluster.job(topology={"nodes": {"a": {"address": "pi-a.local:7001"}}})
    assert "cannot resolve pi-a.local" in support.cednode("status", job, expect=4).output


def test_a_target_holds_both_families_and_a_zone():
    places = [Address("fe80::1%2", 7), Address("127.0.0.1", 7)]
    assert grpc_target(places) == "ipv6:[fe80::1%252]:7,[::ffff:127.0.0.1]:7"
