"""Who can reach a node's metrics, and whom a finished node waits for."""

import asyncio
import http.client
import socket
from contextlib import closing
from types import SimpleNamespace

import pytest
import yaml
from prometheus_client import CollectorRegistry

from cednode.daemon.node import open_node
from cednode.daemon.watching import metrics_server
from cednode.errors import BadInput
from cednode.job import Address, load_job
from tests.support import cednode, write_job

needs_ipv6 = pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="needs IPv6")


def get(port, path="/metrics", agent="Prometheus/3.5.0", host="127.0.0.1"):
    with closing(http.client.HTTPConnection(host, port, timeout=30)) as connection:
        connection.request("GET", path, headers={"User-Agent": agent})
        reply = connection.getresponse()
        assert reply.status == 200
        return reply.read().decode()


def pages(cluster, metrics, hosts):
    """What a node whose metrics are on that host serves at each of these."""
    own, port = cluster.ports[:2]
    nodes = {"a": {"address": f"127.0.0.1:{own}", "metrics": f"{metrics}:{port}"}}
    job = load_job(cluster.job(topology={"nodes": nodes, "edges": []}))

    async def visit():
        async with open_node(job, "a", cluster.out):
            return [get(port, host=host) for host in hosts]

    return asyncio.run(visit())


@needs_ipv6
@pytest.mark.parametrize("metrics", ["0.0.0.0", "[::]", "both.test"])
def test_a_wildcard_or_a_name_is_served_over_ipv4_and_ipv6(cluster, monkeypatch, metrics):
    def resolve(host, *more, real=socket.getaddrinfo, **options):
        hosts = ["127.0.0.1", "::1", "2001:db8::1"] if host == "both.test" else [host]
        return [found for each in hosts for found in real(each, *more, **options)]

    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    assert all("cednode_round " in page for page in pages(cluster, metrics, ["127.0.0.1", "::1"]))


def test_a_wildcard_is_served_where_ipv6_is_off(cluster, monkeypatch):
    monkeypatch.setattr(socket, "has_dualstack_ipv6", lambda: False)
    assert "cednode_round " in pages(cluster, "0.0.0.0", ["127.0.0.1"])[0]


@needs_ipv6
def test_one_address_is_served_alone(cluster):
    with pytest.raises(ConnectionRefusedError):
        pages(cluster, "127.0.0.1", ["::1"])


@pytest.mark.parametrize("metrics", ["0.0.0.0", "localhost"])
def test_a_port_in_use_is_named(cluster, metrics):
    with (
        socket.create_server(("127.0.0.1", cluster.ports[1])),
        pytest.raises(BadInput, match=f"its metrics on {metrics}:.*already in use$"),
    ):
        pages(cluster, metrics, [])


class Scraped:
    """A real server, on a clock that the test sets."""

    def __init__(self, port):
        self.now, self.port = 0.0, port
        network, address = SimpleNamespace(cause=None), Address("127.0.0.1", port)
        self.server = metrics_server.MetricsServer(CollectorRegistry(), "a", network, address)

    def monotonic(self):
        return self.now

    def visits(self, *times, **request):
        for self.now in times:
            get(self.port, **request)

    async def finish(self, at):
        self.now = at
        waiting = asyncio.create_task(self.server.await_last_scrape())
        await asyncio.sleep(0)
        return waiting


@pytest.fixture
def scraped(cluster, monkeypatch):
    scraped = Scraped(cluster.ports[0])
    monkeypatch.setattr(metrics_server, "time", scraped)
    with closing(scraped.server):
        yield scraped


@pytest.mark.parametrize("agent", ["kube-probe/1.33", "curl/8.5.0", "Prometheus/2.53.0"])
def test_no_other_visitor_takes_the_place_of_the_last_scrape(scraped, agent):
    async def play():
        scraped.visits(0, 30)
        scraped.visits(31, 32, agent=agent)
        waiting = await scraped.finish(at=33)
        scraped.visits(34, 44, 54, agent=agent)
        await asyncio.sleep(0.3)
        assert not waiting.done()
        scraped.visits(60)
        await asyncio.wait_for(waiting, 30)

    asyncio.run(play())


def test_a_scraper_that_stays_away_is_given_up(scraped):
    async def play():
        scraped.visits(0, 30)
        waiting = await scraped.finish(at=33)
        assert not waiting.done()
        scraped.now = 76
        await asyncio.wait_for(waiting, 30)

    asyncio.run(play())


def test_probes_do_not_hold_up_a_finished_node(scraped, tmp_path):
    cednode("deploy", "kubernetes", write_job(tmp_path), "--out", tmp_path / "k8s", "--no-tls")
    *_, job = yaml.safe_load_all((tmp_path / "k8s/nodes/node-n0.yaml").read_text())
    probe = job["spec"]["template"]["spec"]["containers"][0]["livenessProbe"]["httpGet"]

    async def play():
        scraped.visits(0, 10, agent="kube-probe/1.33")
        scraped.visits(11, 21, path=probe["path"], agent="a mesh's sidecar")
        assert (await scraped.finish(at=22)).done()

    asyncio.run(play())
