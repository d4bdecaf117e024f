import gzip
from fractions import Fraction
from pathlib import Path

import pytest

from cednode.errors import BadInput
from cednode.job import load_file, load_job
from tests.support import make_job

JOB = """\
topology: {graph: ring, nodes: 4}
problem:
  kind: logistic
  data: "data/{node}.txt"   # café
  regularization: 1e-3
compression: {kind: topk, keep: 7%}
rounds: 1e3
tls: off
"""

NODES = """\
nodes:
  a: {address: "127.0.0.1:7001"}
  b: {address: "127.0.0.1:7002"}
  c: {address: "127.0.0.1:7003"}
"""


def load(tmp_path, text):
    (tmp_path / "f.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_file(tmp_path / "f.yaml")


def refusal(tmp_path, text):
    with pytest.raises(BadInput) as caught:
        load(tmp_path, text)
    return str(caught.value).removeprefix(f"{tmp_path}/")


def weighted(*edges):
    lines = [f"  - {{between: [{a}, {b}], weight: {weight}}}\n" for a, b, weight in edges]
    return f"{NODES}edges:\n{''.join(lines)}weights: explicit\n"


def test_values_are_read_as_their_keys_ask(tmp_path):
    job = load(tmp_path, JOB + "peer_timeout: 2min\ncheckpoint_every: 250 ms\n")
    assert job.problem.data == tmp_path / "data/{node}.txt"
    assert job.problem.regularization == 1e-3
    assert job.compression.keep == Fraction(7, 100)
    assert job.compression.kept(100) == 7
    assert (job.rounds, job.tls, job.peer_timeout, job.checkpoint_every) == (1000, "off", 120, 0.25)


@pytest.mark.parametrize(
    "saved",
    [
        JOB.encode("utf-8-sig"),
        JOB.encode("utf-16"),
        JOB.encode("utf-16-be"),
        JOB.encode("cp1252"),
        JOB.replace("\n", "\r\n"),
        JOB.replace("\n", "\r"),
        JOB.replace("  ", "\xa0\xa0"),
        JOB.replace("rounds", "Rounds").replace("topk", "TopK"),
        f"---\n{JOB}---\n",
        JOB + "method:\n",
        gzip.compress(JOB.encode(), mtime=0),
    ],
    ids=range(11),
)
def test_a_job_reads_the_same_however_it_was_saved(tmp_path, saved):
    assert load(tmp_path, saved).settings() == load(tmp_path, JOB).settings()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rounds", "roudns", "f.yaml:7: unknown key 'roudns'; did you mean 'rounds'?"),
        ("regularization", "regularisation", "f.yaml:5: problem: unknown key 'regularisation'"),
        (
            "7%",
            "0",
            "f.yaml:6: compression.keep: expected a whole number of at least 1, or a share",
        ),
        ("7%", "0.1", "f.yaml:6: compression.keep: expected a whole number"),
        ("7%", "101%", "f.yaml:6: compression.keep: expected a share above 0%"),
        ("topk", "sign", "f.yaml:6: compression.keep: `kind: sign` has no use for this"),
        ("logistic", "logisitc", "f.yaml:3: problem.kind: unknown value 'logisitc'; did you mean"),
        ("1e-3", "-1", "f.yaml:5: problem.regularization: expected a number of at least 0"),
        ("1e-3", ".nan", "f.yaml:5: problem.regularization: expected a number, found '.nan'"),
        ("1e-3", "1e999", "f.yaml:5: problem.regularization: expected a number"),
        ("1e-3", "0,001", "f.yaml:5: problem.regularization: expected a number, found '0,001'"),
        ("1e3", "2.000", "f.yaml:7: rounds: '2.000' is ambiguous"),
        ("1e3", "[1]", "f.yaml:7: rounds: expected a whole number from 1"),
        ("tls: off", "rounds: 5", "f.yaml:8: 'rounds' is given twice, first on line 7"),
        ("tls: off", "method: {gamma: 2}", "f.yaml:8: method.gamma: expected a number above 0 and"),
        ("tls: off", "method: {alpha: 1, lr: 1}", "f.yaml:8: method.lr: give alpha or lr"),
        ("tls: off", "peer_timeout: soon", "f.yaml:8: peer_timeout: expected a duration"),
        ("tls: off", "version: 2", "f.yaml:8: version: this cednode reads up to version 1"),
        ("regularization: 1e-3", "split: sorted", "f.yaml:5: problem.split: each node has its own"),
        ("  kind: logistic\n", "", "f.yaml:3: problem: the key 'kind' is missing"),
        ("  kind", "\tkind", "f.yaml:3: not valid YAML"),
        ("{graph: ring, nodes: 4}", "none.yaml", "f.yaml:1: topology: "),
        ("nodes: 4", "nodes: 100000", "f.yaml:1: topology.nodes: expected a whole number from 1"),
    ],
)
def test_a_bad_job_is_refused_at_its_line(tmp_path, old, new, message):
    assert refusal(tmp_path, JOB.replace(old, new)).startswith(message)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            NODES + "edges: [[a, b]]",
            ":4: nodes: the graph is disconnected: no path leads from a, b to c",
        ),
        (
            weighted(("a", "b", -0.1), ("b", "c", 0.2)),
            ":6: edges: the weight of edge a-b is negative",
        ),
        (weighted(("a", "b", 0.1), ("b", "c", 1.2)), ":7: edges: the weight of edge b-c is over 1"),
        (
            weighted(("a", "b", 0.6), ("b", "c", 0.6)),
            ":3: nodes: the weights of node b's edges to a, c",
        ),
        (
            weighted(("a", "b", 1)).replace('  c: {address: "127.0.0.1:7003"}\n', ""),
            ":5: edges: the weights are not primitive: no node keeps any weight, "
            "so values swing between a and b",
        ),
        (
            NODES + "edges: [[a, b], [b, cc]]",
            ":5: edges: edge b-cc names the unknown node 'cc'; did",
        ),
        (
            weighted(("a", "b", 0.1), ("b", "c", 0.2), ("b", "a", 0.3)),
            ":8: edges: edge a-b has weight 0.3 here and 0.1 on line 6",
        ),
        (
            NODES.replace("127.0.0.1:7003", "localhost:7001"),
            ":4: nodes.c.address: localhost:7001 is used twice: it is also node a's address",
        ),
        (
            NODES.replace('7003"', '7003", metrics: "0.0.0.0:7002"'),
            ":4: nodes.c.metrics: 0.0.0.0:7002 is used twice",
        ),
        (NODES + "edges: [[a, a]]", ":5: edges: edge a-a joins a node to itself"),
        (NODES + "edges: [[a, b, c]]", ":5: edges: an edge joins two nodes"),
        (NODES + "edges: [[a, b]]\nweights: explicit", ":5: edges: edge a-b has no weight"),
        (weighted(("a", "b", 0.1)).replace("explicit", "metropolis"), ":6: edges: edge a-b has a"),
        (NODES.replace("  c:", "  ../c:"), ":4: nodes: '../c' is no node id"),
        (NODES.replace("  c:", "  A:"), ":4: nodes: node A would share a folder name with node a"),
        (NODES.replace(":7003", ""), ":4: nodes.c.address: expected host:port"),
    ],
)
def test_a_bad_topology_names_what_is_at_fault(tmp_path, text, message):
    assert refusal(tmp_path, text).startswith("f.yaml" + message)


def test_ids_stay_text_and_devices_may_share_a_metrics_address(tmp_path):
    topology = load(
        tmp_path,
        """
        nodes:
          no: &pi {address: "[2001:DB8::0:1]:7001", metrics: "0.0.0.0:9100"}
          010: {<<: *pi, address: "Pi.local:7001"}
          zürich: {<<: *pi, address: "10.0.0.3:7001", listen: "0.0.0.0:7001"}
        edges: [[no, 010], [010, no], {between: [010, zürich]}]
        """,
    )
    assert topology.graph.edges == [("010", "no"), ("010", "zürich")]
    assert str(topology.hosts["no"].address) == "[2001:db8::1]:7001"
    assert topology.hosts["010"].metrics == ("0.0.0.0", 9100)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the file is empty"),
        ("[" * 17 + "]" * 17, "nested too deeply"),
        ("[" * 100_000, "nest"),
        ("a: &a {<<: *a}", "nested too deeply"),
        ("#" * (3 << 20), "larger than the limit of 2 MiB"),
        (gzip.compress(b"#" * (30 << 20)), "larger than the limit of 2 MiB"),
        (
            "a0: &a0 [x]\n"
            + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i},' * 9}]\n" for i in range(12)),
            "aliases expand too far",
        ),
        (bytes(range(256)), "not a text file"),
        (f"{JOB}---\n{JOB}", "a second YAML document"),
    ],
    ids=range(9),
)
def test_limits(tmp_path, text, message):
    assert message in refusal(tmp_path, text)


def test_settings_leave_out_addresses_and_paths():
    here = make_job(problem={"kind": "logistic", "data": "/a/rows"}, peer_timeout=5)
    there = make_job(
        problem={"kind": "logistic", "data": "b"},
        topology={"graph": "line", "nodes": 3, "port": 9000},
    )
    assert here.settings() == there.settings()


def test_the_examples_load():
    examples = list((Path(__file__).parent.parent / "examples").glob("*.yaml"))
    assert all(load_job(path).rounds > 0 for path in examples)
    assert examples
