from pathlib import Path

import pytest
import yaml

from tests.support import assert_as_simulated, summary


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
