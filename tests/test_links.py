"""Emulated links, the prediction of their times, and topologies from other programs' files."""

import asyncio
import json
import re
import socket

import numpy as np
import pytest

from cednode.compress import Compression
from cednode.errors import BadInput
from cednode.graph.links import Lane, LinkModel
from cednode.job import load_file
from cednode.job.rewrite import describe_method
from cednode.lab.bench import Bench
from cednode.lab.clock import predict_seconds
from cednode.lab.compare import contestants
from cednode.results.links import bottleneck, read_links
from tests.cluster import train_in_this_process, wait_for
from tests.support import assert_as_simulated, cednode, make_job, refusal, summary


def pair(**links):
    return make_job(topology={"graph": "line", "nodes": 2, "links": links}).topology


@pytest.mark.parametrize(
    ("text", "bits"),
    [("1Mbit", 1e6), ("256 kbps", 256e3), ("2MB/s", 16e6), ("2Mb/s", 2e6), ("1gbit/s", 1e9)],
)
def test_bandwidths(text, bits):
    assert pair(bandwidth=text).link("n1", "n0").bandwidth == bits


@pytest.mark.parametrize(
    "links", [{"bandwidth": 10}, {"latency": 20}, {"loss": "100%"}, {"jitter": "-1ms"}]
)
def test_a_link_without_a_unit_or_out_of_range(links):
    with pytest.raises(BadInput, match=f"links.{next(iter(links))}: expected"):
        pair(**links)


def test_a_lane_queues_and_keeps_order():
    lane = Lane(LinkModel(latency=0.1, bandwidth=8000), "")
    assert [lane.arrival(now, 1000) for now in (0, 0, 5)] == pytest.approx([1.1, 2.1, 6.1])
    lane = Lane(LinkModel(latency=0.1, jitter=0.05), "")
    assert (np.diff([lane.arrival(step / 1000, 10) for step in range(500)]) >= 0).all()
    delays = [lane.arrival(now, 10) - now for now in range(10, 2000)]
    assert (min(delays), np.mean(delays), max(delays)) == pytest.approx(
        (0.05, 0.1, 0.15), abs=0.003
    )


@pytest.mark.parametrize(("length", "delayed"), [(100, 0.1), (14_480, 1 - 0.9**10)])
def test_loss_delays_a_message_if_any_of_its_packets_is_lost(length, delayed):
    lane = Lane(LinkModel(latency=0.01, loss=0.1), "")
    delays = np.array([lane.arrival(10.0 * step, length) - 10.0 * step for step in range(4000)])
    assert np.mean(delays > 0.2) == pytest.approx(delayed, abs=0.025)
    assert np.unique(delays.round(6))[:2].tolist() == [0.01, 0.23]


def test_the_prediction_follows_the_slowest_link_or_node():
    slow_link = pair(latency="100ms", bandwidth="8kbit")
    assert predict_seconds(slow_link, 10**6, 100, 0.01) == pytest.approx(210_000, rel=0.01)
    topology = {"graph": "line", "nodes": 3, "links": {"latency": "10ms"}, "delay": {"n2": "1s"}}
    assert predict_seconds(make_job(topology=topology).topology, 50, 9, 0) == pytest.approx(
        50, rel=0.01
    )


def test_the_bottleneck_is_named():
    rtts = {("a", "b"): 0.002, ("b", "c"): 0.2, ("c", "b"): 0.3}
    assert (
        bottleneck({"a": 0.001, "b": 0.001, "c": 0.001}, rtts)
        == "link b-c, with a round trip of 200 ms"
    )
    assert bottleneck({"a": 0.5, "b": 0.001, "c": 0.001}, rtts).startswith(
        "node a, which computes for 500"
    )
    assert "other nodes are about as slow" in bottleneck({"a": 0.5, "b": 0.45}, {})


def test_emulation_delays_but_changes_nothing_and_shows_in_status_and_report(cluster):
    nodes = {f"n{i}": {"address": f"localhost:{cluster.ports[i]}"} for i in range(3)}
    nodes["n0"]["delay"] = "1ms"
    slow = {
        "between": ["n1", "n2"],
        "latency": "150ms",
        "jitter": "5ms",
        "bandwidth": "1Mbit",
        "loss": "1%",
    }
    job = cluster.job(topology={"nodes": nodes, "edges": [["n0", "n1"], slow]}, rounds=25)
    launch = cluster.launch()
    wait_for(lambda: (cluster.out / "n1/links.json").exists())
    suggestion = r"bottleneck: link n1-n2.*\nwith `pace: own`"
    wait_for(lambda: re.search(suggestion, cednode("status", job).stdout))
    launch.ends_with(0)
    assert (
        read_links(cluster.out / "n2").links["n1"].rtt_seconds > 0.29
    )  # only a lower bound is certain
    assert_as_simulated(job, cluster.out)
    assert 25 * 0.15 < summary(cluster.folder / "out-simulated")["predicted_seconds"] < 25 * 0.25
    cednode("report", cluster.out)
    assert "link n1-n2" in (cluster.out / "report.html").read_text()


def test_nodes_talk_over_ipv6(cluster):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    nodes = {
        f"n{i}": {
            "address": f"[::1]:{cluster.ports[i]}",
            "metrics": f"[::1]:{cluster.ports[9 + i]}",
        }
        for i in range(2)
    }
    job = cluster.job(topology={"nodes": nodes, "edges": [["n0", "n1"]]})
    asyncio.run(train_in_this_process(load_file(job), cluster.out))
    assert_as_simulated(job, cluster.out)


def test_a_sweep_runs_each_cell_to_the_target(cluster):
    options = ["--latency", "0ms,30ms", "--keep", "none", "--within", 0.05]
    cluster.start("sweep", cluster.job(nodes=2), "--out", cluster.out, *options).ends_with(0)
    found = json.loads((cluster.out / "sweep.json").read_text())
    fast, slow = found["cells"]
    assert fast["loss"] == slow["loss"] <= found["target"]
    assert slow["seconds"] > 0.029 * (slow["rounds"] - 1) > 0
    assert (cluster.out / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_other_levels_of_a_sweep_keep_the_jobs_rule():
    job = make_job(method={"rule": "brisk", "eta": 0.5})
    settings = contestants(Bench(job), ["ced-ef", "choco"], [Compression("topk", 1)])
    assert [describe_method(each.method) for each in settings] == [
        {"name": "ced-ef", "rule": "brisk"},
        {"name": "choco"},
    ]


def imported(tmp_path, source, *options):
    cednode("topology", source, "--out", tmp_path / "topology.yaml", "--force", *options)
    return load_file(tmp_path / "topology.yaml")


def test_a_generated_topology_file(tmp_path):
    topology = imported(
        tmp_path, "torus", "--nodes", 9, "--bandwidth", "250kbit", "--metrics-port", 9200
    )
    assert (
        topology.fingerprint()
        == make_job(topology={"graph": "torus", "nodes": 9}).topology.fingerprint()
    )
    assert set(topology.links.values()) == {LinkModel(bandwidth=250e3)}
    assert topology.hosts["n8"].metrics.port == 9208
    assert "did you mean 'ring'" in refusal("topology", "rnig")


GML = """\
graph [
  node [ id 0 label "São Paulo" Latitude -23.55 Longitude -46.63 ]
  node [ id 1 label "New York, NY" Latitude 40.71 Longitude -74.01 ]
  node [ id 2 label "None" ]
  node [ id 3 label "none" ]
  node [ id 4 label "../?" ]
  edge [ source 0 target 1 ] edge [ source 1 target 0 ] edge [ source 1 target 1 ]
  edge [ source 1 target 2 ] edge [ source 2 target 3 ]
]
"""


def test_gml_with_parallel_edges_odd_labels_and_missing_coordinates(tmp_path, caplog):
    (path := tmp_path / "zoo.gml").write_text(GML)
    assert "no path leads to n4" in refusal("topology", path)
    topology = imported(tmp_path, path, "--largest-part")
    assert topology.graph.nodes == ("New-York-NY", "None", "Sao-Paulo", "none-2")
    assert [link.latency for link in topology.links.values()] == pytest.approx(
        [7686 / 200_000] * 3, rel=0.01
    )
    assert "2 edges have an end without coordinates" in caplog.text
    assert (
        imported(tmp_path, path, "--largest-part", "--latency", "1ms")
        .link("None", "none-2")
        .latency
        == 0.001
    )


@pytest.mark.parametrize(
    "text", ["3\n0 1\n1 0\n1 2\n", "# c\nSource,Target\n0,1\n\n2, 1\n", "0\t1\t{}\r\n1\t2\t{}"]
)
def test_edge_lists(tmp_path, text):
    (tmp_path / "edges").write_text(text)
    assert imported(tmp_path, tmp_path / "edges").graph.edges == [("n0", "n1"), ("n1", "n2")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 1\n2\n", "edges:2: an edge needs two"),
        ("4\n0 1\n", "count of 4"),
        ("<graphml>", "not a valid"),
    ],
)
def test_bad_graph_files(tmp_path, text, message):
    (tmp_path / "edges").write_text(text)
    assert message in refusal("topology", tmp_path / "edges")


def test_the_public_topologies_import_as_they_are(tmp_path, public):
    abilene = imported(tmp_path, public / "topologies/Abilene.graphml")
    assert (len(abilene.hosts), len(abilene.links)) == (11, 14)
    assert abilene.link("New-York", "Chicago").latency == pytest.approx(1146 / 200_000, rel=0.01)
    assert len(imported(tmp_path, public / "topologies/36_nodes.edges").hosts) == 36
