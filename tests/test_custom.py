"""A user's own objective."""

import shutil
import uuid
from pathlib import Path

import numpy as np
import pytest

from tests.support import assert_as_simulated, cednode, models, refusal, summary, write_job

MODULE = """\
import time
import numpy as np

class Bowl:
    def __init__(self, context):
        self.center, self.options = np.full(3, float(context.rank)), context.options
    def initial(self):
        return np.random.default_rng().random(3, np.float32)
    def gradient(self, x, rng):
        time.sleep(self.options["naps"].pop() if self.options.get("naps") and self.center[0] else 0)
        return x - self.center
    def loss(self, x):
        return np.square(x - self.center).sum() / 2 - 100
"""


def own_problem(folder, text=MODULE, **problem):
    name = f"objective_{uuid.uuid4().hex}"  # a module is imported once in a process
    (folder / f"{name}.py").write_text(text)
    return {"kind": f"{name}:Bowl", **problem}


def test_the_example_stops_at_its_tolerance_in_real_processes(cluster):
    shutil.copytree(
        Path(__file__).parent.parent / "examples/objective", cluster.folder, dirs_exist_ok=True
    )
    cluster.launch("--port", cluster.ports[0]).ends_with(0)
    assert_as_simulated(cluster.job_file, cluster.out)
    assert summary(cluster.out)["rounds"] < 5000
    np.testing.assert_allclose(models(cluster.out)["n3"], np.arange(5), atol=0.1)


def test_nodes_that_would_start_apart_reach_the_common_optimum(tmp_path):
    job = write_job(tmp_path, problem=own_problem(tmp_path), method={"lr": 0.2}, rounds=200)
    cednode("simulate", job, "--out", tmp_path / "out")
    for x in models(tmp_path / "out").values():
        assert x.dtype == np.float32
        np.testing.assert_allclose(x, 1, atol=1e-5)
    assert "only its code can use" in refusal("predict", tmp_path / "out/n0", job)


def test_a_step_longer_than_the_timeout_is_not_a_loss(cluster):
    problem = own_problem(cluster.folder, options={"naps": [7, 0, 0]})
    cluster.job(nodes=2, problem=problem, method={"lr": 0.2}, rounds=4, peer_timeout="3s")
    nodes = cluster.run_all(2)
    cluster.reach(2, rank=1)
    assert cednode("status", cluster.job_file, "--timeout", 4).stdout.count("training") == 2
    assert "WARNING" not in "".join(node.ends_with(0) for node in nodes)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("import time", "import tmie", ".py:1: ModuleNotFoundError: No module named 'tmie'"),
        ("class Bowl", "class Plate", "has no attribute 'Bowl'"),
        ("def loss", "def cost", "has no method loss()"),
        ("random(3,", "random((3, 1),", "a model is a flat vector"),
        ("random(3,", "random(3 + int(self.center[0]),", "models differ: 3 float32 parameters at"),
        ("x - self.center\n", "x[1:]\n", "gradient() has the shape (2,), not (3,)"),
        ("return x - self.center\n", "x -= 1\n", ".py:11: ValueError: output array is read-only"),
    ],
)
def test_a_mistake_in_the_objective_is_named(tmp_path, old, new, message):
    problem = own_problem(tmp_path, MODULE.replace(old, new))
    job = write_job(tmp_path, problem=problem, method={"lr": 0.1})
    assert message in refusal("simulate", job, "--out", tmp_path / "out")


def test_without_curvature_the_job_must_give_a_rate(tmp_path):
    assert "must give method.lr" in refusal(
        "check", write_job(tmp_path, problem=own_problem(tmp_path))
    )
