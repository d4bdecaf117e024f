"""Nodes of this tree beside nodes of the first release, which is taken from git's history."""

import pytest
import yaml

from tests.releases import FIRST, checked_out
from tests.support import assert_as_simulated, cednode

LARGE = {"kind": "least-squares", "synthetic": {"rows": 2, "features": 200_000}}


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    return checked_out(FIRST, tmp_path_factory.mktemp("release"))


@pytest.mark.parametrize(
    "job",
    [
        {"rounds": 400, "tls": "certs"},
        {"rounds": 400, "on_peer_loss": "evict", "method": {"rule": "brisk"}},
        {"rounds": 5, "problem": LARGE, "compression": "none"},
    ],
)
def test_a_ring_of_released_and_new_nodes_trains_through_a_kill(cluster, released, job):
    job = cluster.job("ring", 4, checkpoint_every="50ms", **job)
    cednode("certs", job)
    nodes = [cluster.run(f"n{rank}", **released if rank % 2 else {}) for rank in range(4)]
    cluster.reach(2, rank=1)
    nodes[1].kill()
    nodes[1].wait()
    nodes[1] = cluster.run("n1")  # an upgrade in mid-run
    assert not any("malformed" in node.ends_with(0) for node in nodes)
    assert not (cluster.out / "n3/checkpoint.good").exists(), "n3 did not run the release"
    # The new nodes have followed the release's defaults.
    job.write_text(yaml.safe_dump({"method": {"rule": "safe"}} | yaml.safe_load(job.read_text())))
    assert_as_simulated(job, cluster.out)
