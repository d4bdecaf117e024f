"""A reported loss that ends far above its start."""

import math
import sys

import numpy as np
import pytest

from cednode.results.losses import Losses, describe_rise
from tests.support import cednode, summary


def reported(values):
    losses = Losses()
    for step, loss in enumerate(values):
        losses = losses.after(loss, step)
    return losses


@pytest.mark.parametrize(
    ("values", "text"),
    [
        ([0.7] * 5 + [2] * 40, "from 0.7 to 2"),
        ([900, 1, 1, 1] + [5] * 40, "from 1 to 5"),
        ([1, 1, 1] + [0.1] * 500 + [50, 1e3, 1e5], "from 1 to 1000"),
        ([0.7, 3, 20, 100], "from 3 to 100"),
        ([-5] * 10 + [100] * 10, "from -5 to 100"),
        ([0] * 10 + [50] * 10, "from 0 to 50"),
        ([1] * 50 + [math.nan] * 3, "from 1 to a value that is not finite"),
    ],
)
def test_a_rise_is_told(values, text):
    assert describe_rise([reported(values)]) == f"has risen {text}"


@pytest.mark.parametrize(
    "values",
    [
        [],
        [1, 1000],
        [1, 1, 1, 1000],
        [0.001, 1, 1, 1],
        [1] * 50 + [1e9],
        [1] * 50 + [math.nan],
        [0.001] + [1] * 50,
        [1] * 10 + [1e3] * 50 + [1] * 3,
        [-1] * 5 + [-50] * 40,
        [-50] * 5 + [-1] * 40,
        [-0.2] * 5 + [0.2] * 40,
        [1e-9] * 5 + [1e-3] * 40,
        [math.inf] * 3 + [1] * 40,
    ],
)
def test_no_false_alarm(values):
    assert describe_rise([reported(values)]) is None


def test_noise_without_progress_is_no_rise():
    rng = np.random.default_rng(0)
    for _ in range(300):
        assert not reported(rng.standard_normal(40)).has_risen
        assert not reported(100 * rng.chisquare(16, 40)).has_risen


def test_a_batch_that_is_reported_twice_counts_once():
    losses = Losses()
    for step, loss in enumerate([0.001] + [1] * 50):
        losses = losses.after(loss, step).after(loss, step)
    assert (losses.count, losses.start, losses.has_risen) == (51, 1, False)


def test_one_node_may_lose_what_the_others_gain():
    giving, gaining = reported([0] * 5 + [4] * 20), reported([16] * 5 + [4] * 20)
    assert describe_rise([giving, gaining, Losses()]) is None
    assert describe_rise([giving, reported([4] * 25)]) == "has risen from 2 to 4"


CLIMBING = """
import sys, cednode
with cednode.join([0.0], lr=0.1) as member:
    while member.round < int(sys.argv[1]):
        member.step(member.x - 1, loss=1.0 if member.round < 30 else 5.0)
"""


def test_launch_and_the_report_tell_of_a_rise_since_before_a_resume(cluster):
    method = {"local_steps": 1, "lag": 0}
    cluster.job(nodes=2, problem=None, rounds=None, compression=None, method=method)

    def launch(steps):
        return cluster.launch("--", sys.executable, "-c", CLIMBING, steps).ends_with(0)

    assert "risen" not in launch(31)
    assert "warning" not in summary(cluster.out)
    assert "the reported loss has risen from 1 to 5" in launch(60)
    assert "has risen from 1 to 5" in (cluster.out / "n0/node.log").read_text()
    cednode("report", cluster.out)
    assert "has risen from 1 to 5" in (cluster.out / "report.html").read_text()
