import random
from pathlib import Path

import pytest
import yaml

from tests.support import assert_as_simulated, cednode, summary


@pytest.mark.parametrize("split", ["iid", "sorted"])
@pytest.mark.parametrize("graph", ["line", "exponential"])
def test_the_papers_job_as_20_processes(cluster, public, graph, split):
    job = yaml.safe_load((Path(__file__).parents[2] / "examples/a9a.yaml").read_text())
    (cluster.folder / "data").symlink_to(public / "data")
    job["topology"] |= {"graph": graph, "port": cluster.ports[0]}
    job["problem"]["split"] = split
    cluster.job_file.write_text(yaml.safe_dump(job))
    print(cluster.launch().ends_with(0, timeout=1500))
    accuracies = [node["test_accuracy"] for node in summary(cluster.out)["nodes"].values()]
    assert len(accuracies) == 20
    assert min(accuracies) >= 0.845
    assert_as_simulated(cluster.job_file, cluster.out)


def test_a_quarter_of_the_nodes_coming_and_going_costs_under_half_a_point(tmp_path, public):
    job = yaml.safe_load((Path(__file__).parents[2] / "examples/a9a.yaml").read_text())
    (tmp_path / "data").symlink_to(public / "data")
    job["problem"]["split"] = "sorted"
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(job | {"on_peer_loss": "evict"}))
    rng, events = random.Random(0), []
    for rank in rng.sample(range(20), 5):
        moments = sorted(rng.sample(range(1, 3600), 6))
        kinds = [kind for _ in range(3) for kind in ("leave", rng.choice(["return", "replace"]))]
        events += [{"round": k, kind: f"n{rank}"} for k, kind in zip(moments, kinds, strict=True)]
    (tmp_path / "events.yaml").write_text(yaml.safe_dump({"events": events}))
    worst = []
    for options in ([], ["--events", tmp_path / "events.yaml"]):
        print(
            cednode("simulate", tmp_path / "job.yaml", "--out", tmp_path / "out", *options).stdout
        )
        worst.append(
            min(node["test_accuracy"] for node in summary(tmp_path / "out")["nodes"].values())
        )
    assert worst[1] >= worst[0] - 0.005
