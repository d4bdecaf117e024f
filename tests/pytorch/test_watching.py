"""What a script reports, in every place where a run is watched."""

import json
import sys
import textwrap

import pytest

from tests.cluster import wait_for
from tests.pytorch.nodes import launch
from tests.support import cednode, summary
from tests.system.test_bottlenecks import assert_the_slow_node_is_named

SCRIPT = """
    import os, time, torch
    from cednode.torch import attach

    model = torch.nn.Linear(2, 1)
    with attach(model, optimizer := torch.optim.SGD(model.parameters(), 0.1)) as peer:
        for step in peer.steps(20):
            (loss := model(torch.ones(2)).sum() * 0 + 0.25).backward()
            optimizer.step()
            peer.report(loss=loss, accuracy=0.5 * peer.rank, **{'<b> "$[x]$': 7})
            while step == 10 and not os.path.exists(os.environ["CEDNODE_OUT"] + "/go"):
                time.sleep(0.05)
"""


def test_figures_reach_the_progress_line_status_prometheus_and_the_report(cluster):
    job = cluster.job(nodes=2, problem=None, rounds=None, compression=None)
    launch = cluster.launch("--", sys.executable, "-c", textwrap.dedent(SCRIPT))
    wait_for(lambda: all(cluster.metrics(rank).get("cednode_steps") == 11 for rank in (0, 1)))
    metrics = cluster.metrics(1)
    names = ("cednode_loss", "cednode_done_ratio", "cednode_figure")
    assert [metrics[name] for name in names] == [0.25, 0.5, 7]

    status = cluster.start("status", job).ends_with(0)
    assert 'n1: step 11, 50% done, <b> "$[x]$ 7, accuracy 0.5' in status
    assert "1,000,000" not in status
    found = json.loads(cluster.start("status", job, "--json").ends_with(0))["n1"]
    assert (found["loss"], found["steps"], found["figures"]["accuracy"]) == (0.25, 11, 0.5)

    wait_for(lambda: "step 11, 50% done, loss 0.25, accuracy 0.25" in launch.output)
    (cluster.out / "go").touch()
    assert "loss 0.25, accuracy 0.25" in launch.ends_with(0).split("reported")[1]
    assert summary(cluster.out)["reported"]["accuracy"] == 0.25
    cednode("report", cluster.out)
    page = (cluster.out / "report.html").read_text()
    assert "<h2>accuracy</h2>" in page
    assert "<b>" not in page
    assert "No loss was reported" not in page


def test_launch_tells_of_a_changed_rate_a_finished_run_and_what_to_lower(cluster):
    script = """
        import sys, torch, cednode.torch
        model = torch.nn.Linear(1, 1)
        optimizer = torch.optim.SGD(model.parameters(), float(sys.argv[1]))
        with cednode.torch.attach(model, optimizer) as peer:
            for _ in peer.steps(40):
                optimizer.zero_grad()
                model(torch.ones(1)).square().sum().backward()
                optimizer.step()
    """
    launch(cluster, script, 0.1)
    output, _ = launch(cluster, script, 0.2)
    assert output.count("began with the learning rates [0.1]") == output.count("had finished") == 1
    output, _ = launch(cluster, script, 30, out="wild", code=3)
    assert "lower the optimizer's learning rate" in output


SLOW = """
import time, torch, cednode.torch
model = torch.nn.Linear(4, 1)
{}
for _ in peer.steps(10**6):
    optimizer.zero_grad()
    (model(torch.ones(4)) - peer.rank).square().sum().backward()
    time.sleep(0.1 if peer.rank else 0.025)
    optimizer.step()
"""
ATTACH = (
    "peer = cednode.torch.attach(model, optimizer := torch.optim.SGD(model.parameters(), 0.01))"
)
CED_EF = "peer = optimizer = cednode.torch.CedEF(model, 0.01)"


@pytest.mark.parametrize(
    ("opening", "method"),
    [
        (ATTACH, {"local_steps": 1, "lag": 0}),
        (ATTACH, {"local_steps": 3, "lag": 2}),
        (ATTACH, {"local_steps": 3, "lag": 1, "overlap": 2}),
        (CED_EF, {"local_steps": 2, "lag": 1}),
    ],
    ids=["attach", "lag", "overlap", "CedEF"],
)
def test_a_slow_script_is_named(cluster, opening, method):
    assert_the_slow_node_is_named(cluster, SLOW.format(opening), method, "10ms")


UPHILL = """
import torch, cednode.torch
model = torch.nn.Linear(1, 1, bias=False)
torch.nn.init.zeros_(model.weight)
def closure():
    optimizer.zero_grad()
    (-(loss := (model.weight - 3).square().sum())).backward()
    return loss
{}
for _ in peer.steps(100):
    {}
peer.close()
"""


@pytest.mark.parametrize(
    ("opening", "step"),
    [
        (ATTACH, "loss = closure(); optimizer.step(); peer.report(loss=loss)"),
        (ATTACH, "optimizer.step(closure)"),
        (CED_EF, "optimizer.step(closure)"),
    ],
    ids=["report", "closure", "CedEF"],
)
def test_launch_tells_of_a_loss_that_has_risen(cluster, opening, step):
    output, _ = launch(cluster, UPHILL.format(opening, step))
    assert "the reported loss has risen from 9" in output
