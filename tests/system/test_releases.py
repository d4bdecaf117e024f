"""Nodes of this tree beside nodes of earlier releases, which are taken from git's history."""

import json

import pytest
import yaml

from tests.releases import FIRST, LAST, checked_out
from tests.support import assert_as_simulated, cednode

LARGE = {"kind": "least-squares", "synthetic": {"rows": 2, "features": 200_000}}


@pytest.fixture(scope="module")
def releases(tmp_path_factory):
    return {each: checked_out(each, tmp_path_factory.mktemp("release")) for each in (FIRST, LAST)}


def assert_as_simulated_under(rule, job, out):
    keys = yaml.safe_load(job.read_text())
    job.write_text(yaml.safe_dump(keys | {"method": {"rule": rule} | keys.get("method", {})}))
    assert_as_simulated(job, out)


@pytest.mark.parametrize(
    ("release", "rule", "job"),
    [
        (FIRST, "safe", {"rounds": 400, "tls": "certs"}),
        (FIRST, "brisk", {"rounds": 400, "on_peer_loss": "evict", "method": {"rule": "brisk"}}),
        (FIRST, "safe", {"rounds": 5, "problem": LARGE, "compression": "none"}),
        (LAST, "fitted", {"rounds": 400, "tls": "certs", "method": {"lag": 1}}),
        (LAST, "safe", {"rounds": 400, "method": {"eta": 0.3}}),
    ],
)
def test_a_ring_of_released_and_new_nodes_trains_through_a_kill(
    cluster, releases, release, rule, job
):
    job = cluster.job("ring", 4, checkpoint_every="50ms", **job)
    cednode("certs", job)
    nodes = [cluster.run(f"n{rank}", **releases[release] if rank % 2 else {}) for rank in range(4)]
    cluster.reach(2, rank=1)
    nodes[1].kill()
    nodes[1].wait()
    versions = json.loads(cednode("status", job, "--json", "--node", "n2", "--node", "n3").stdout)
    assert [reply["version"] for reply in versions.values()] == ["0.2.0", None]
    assert " before 0.2.0 " in cednode("status", job, "--node", "n3").stdout
    nodes[1] = cluster.run("n1")  # an upgrade in mid-run
    assert not any("malformed" in node.ends_with(0) for node in nodes)
    if release == FIRST:
        assert not (cluster.out / "n3/checkpoint.good").exists(), "n3 did not run the release"
    # The new nodes have followed the release's defaults.
    assert_as_simulated_under(rule, job, cluster.out)


@pytest.mark.parametrize(
    "keys", [{"method": {"lr": 0.01}, "compression": "sign"}, {"method": {"gamma": 0.2}}]
)
def test_a_stored_run_that_gives_a_key_keeps_the_safe_rule(cluster, releases, keys):
    cluster.job(nodes=2, rounds=30, **keys)
    for node in [cluster.run(name, **releases[LAST]) for name in ("n0", "n1")]:
        node.ends_with(0)
    job = cluster.job(nodes=2, rounds=60, **keys)
    for node in cluster.run_all(2):
        node.ends_with(0)
    assert_as_simulated_under("safe", job, cluster.out)


@pytest.mark.parametrize("release", [FIRST, LAST])
def test_a_stored_run_of_motef_with_its_momentum_resumes(cluster, releases, release):
    keys = {"nodes": 2, "method": {"name": "motef", "momentum": 0.5}}
    cluster.job(rounds=30, **keys)
    for node in [cluster.run(name, **releases[release]) for name in ("n0", "n1")]:
        node.ends_with(0)
    cluster.job(rounds=60, **keys)
    assert all("resuming at round 30" in node.ends_with(0) for node in cluster.run_all(2))
