"""The optimizer, with real PyTorch."""

import copy
import os
import sys
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

from cednode.errors import BadInput, Diverged
from cednode.torch import CedEF
from tests import stored_runs

DIGITS = Path(__file__).parents[2] / "examples/digits"


def accuracy(output):
    return float(output.split("test accuracy ")[1].split()[0])


def test_four_nodes_on_sorted_digits_come_within_two_points_of_central_sgd(cluster):
    one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
    central = accuracy(
        cluster.spawn(sys.executable, DIGITS / "central.py", env=one_thread).ends_with(0)
    )
    options = ["--out", cluster.out, "--port", cluster.ports[0]]
    script = ["--", sys.executable, DIGITS / "decentralized.py"]
    cluster.start("launch", DIGITS / "job.yaml", *options, *script).ends_with(0, timeout=600)
    nodes = [accuracy(log.read_text()) for log in cluster.out.glob("*/node.log")]
    print(f"central {central}, nodes {nodes}")
    assert len(nodes) == 4
    assert min(nodes) >= central - 0.02 > 0.9


def test_a_lone_uncompressed_node_is_sgd(cluster):
    """With groups, momentum, decay, a scheduler, a frozen layer and an unused one."""
    compression = {"kind": "none", "values": "fp64"}
    job = cluster.job(nodes=1, problem=None, compression=compression, method={"beta": 1})
    results = []
    for make in (
        torch.optim.SGD,
        lambda *a, **k: CedEF(*a, **k, job=job, node="n0", out=cluster.out),
    ):
        torch.manual_seed(0)
        layers = torch.nn.ModuleList(torch.nn.Linear(3, 3) for _ in range(4)).double()
        layers[0].requires_grad_(False)
        groups = [
            {"params": layers[:2].parameters()},
            {"params": layers[2:].parameters(), "lr": 0.02},
        ]
        optimizer = make(groups, lr=0.1, momentum=0.5, weight_decay=0.01)
        scheduler = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min(step / 3, 0.9**step)
        )
        for _ in range(20):
            optimizer.zero_grad()
            torch.nn.Sequential(*layers[:3])(torch.randn(5, 3).double()).square().mean().backward()
            optimizer.step()
            scheduler.step()
        results.append(layers.state_dict())
    with optimizer, pytest.raises(BadInput, match="cannot take more parameters"):
        optimizer.add_param_group({"params": [torch.nn.Parameter(torch.ones(1))]})
    torch.testing.assert_close(*results, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("method", "eta"), [({"name": "ced-ef"}, 0.4), ({"rule": "safe"}, 0.8), ({"beta": 0.05}, 0.4)]
)
def test_the_rule_is_brisk_unless_the_job_says_otherwise(cluster, caplog, method, eta):
    job = cluster.job(nodes=1, problem=None, method=method)
    with caplog.at_level("INFO", "cednode"):
        CedEF(torch.nn.Linear(9, 1), 0.1, job=job, node="n0", out=cluster.out).close()
    assert f", eta {eta} " in caplog.text


SCRIPT = """
    import os, sys, torch
    from torch import nn
    from cednode.torch import CedEF

    out, crashes = os.environ["CEDNODE_OUT"], sys.argv[1] == "crash"
    node = os.environ["CEDNODE_NODE"]
    if node == "n0":
        torch.manual_seed(0)  # the other node starts from other weights each time
    model = nn.Sequential(nn.Linear(4, 6), nn.BatchNorm1d(6), nn.Linear(6, 1))
    model[0].requires_grad_(False)
    optimizer = CedEF(model, lr=0.02, momentum=0.5)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 40, 0.7)
    print("from round", optimizer.round)
    for step in optimizer.steps(300, scheduler):
        if crashes and node == "n1" and step == 200 and not os.path.exists(out + "/crashed"):
            open(out + "/crashed", "w").close()
            os.kill(os.getpid(), 9)
        torch.manual_seed(2 * step + optimizer.rank)
        rows = torch.randn(16, 4) + 3 * optimizer.rank
        optimizer.zero_grad()
        (model(rows) - rows[:, :1] + rows[:, 1:2]).square().mean().backward()
        optimizer.step()
        scheduler.step()
    torch.save(model.state_dict(), f"{out}/{node}.pt")
"""


def test_a_crash_changes_nothing_and_only_buffers_stay_apart(cluster):
    cluster.job(nodes=2, problem=None, rounds=None, checkpoint_every="50ms")
    (script := cluster.folder / "train.py").write_text(textwrap.dedent(SCRIPT))
    runs = {}
    for mode in ("calm", "crash"):
        cluster.out = cluster.folder / mode
        cluster.launch("--", sys.executable, script, mode).ends_with(0)
        runs[mode] = [torch.load(cluster.out / f"n{rank}.pt") for rank in range(2)]
    assert int((cluster.out / "n1/node.log").read_text().split("from round ")[-1].split()[0]) > 0
    torch.testing.assert_close(runs["calm"], runs["crash"], rtol=0, atol=0)
    first, second = runs["crash"]
    assert torch.equal(first["0.weight"], second["0.weight"])
    torch.testing.assert_close(first["2.weight"], second["2.weight"], rtol=0, atol=0.02)
    assert (first["1.running_mean"] - second["1.running_mean"]).abs().max() > 0.5


def test_exiting_in_mid_loop_does_not_count_as_finishing(cluster):
    job = cluster.job(nodes=1, problem=None, rounds=None)
    script = f"""
    import sys, torch, cednode.torch
    model = torch.nn.Linear(2, 1)
    optimizer = cednode.torch.CedEF(model, 0.1, job="{job}", node="n0", out="{cluster.out}")
    for step in optimizer.steps(10):
        sys.exit(1) if step == 5 else optimizer.step()
    """
    cluster.spawn(sys.executable, "-c", textwrap.dedent(script)).ends_with(1)
    assert {path.name for path in cluster.out.glob("n0/*")} & {"checkpoint", "model.npz"} == {
        "checkpoint"
    }


WORKERS = """
    import os, sys, torch
    from cednode.torch import CedEF

    model, marker = torch.nn.Linear(8, 1), os.environ["CEDNODE_OUT"] + "/killed"
    optimizer = CedEF(model, lr=0.1)
    persistent = optimizer.rank == 1
    loader = torch.utils.data.DataLoader(
        torch.randn(64, 8), 16, num_workers=2, persistent_workers=persistent
    )
    while optimizer.round < 16:
        for rows in loader:
            if (optimizer.rank, optimizer.round) == (1, 10) and not os.path.exists(marker):
                open(marker, "w").close()
                os.kill(os.getpid(), 9)
            if optimizer.round < 16:
                optimizer.zero_grad()
                model(rows).square().mean().backward()
                optimizer.step()
"""


def test_data_loader_workers_persistent_or_not_and_a_kill_while_they_live(cluster):
    cluster.job(nodes=2, problem=None, rounds=None)
    output = cluster.launch("--", sys.executable, "-c", textwrap.dedent(WORKERS)).ends_with(0)
    assert output.count("warning") == output.count("restart 1 of 5") == 1
    assert all(line.startswith("link to n1") for line in (cluster.out / "n0/node.log").open())


def test_after_a_nan_batch_both_nodes_end_with_undisturbed_weights_and_buffers(cluster):
    job = cluster.job(nodes=2, problem=None, rounds=None)
    torch.manual_seed(0)
    first_model = torch.nn.Sequential(torch.nn.BatchNorm1d(3), torch.nn.Linear(3, 1))
    batches = torch.randn(2, 10, 8, 3)

    def train(rank, out, bad_step):
        model = copy.deepcopy(first_model)
        with CedEF(model, lr=0.05, momentum=0.5, job=job, node=f"n{rank}", out=out) as optimizer:
            first = optimizer.round
            for step in optimizer.steps(10):
                rows = batches[rank, step]
                if (rank, step) == (1, bad_step):
                    time.sleep(0.5)  # so that n0 stops in mid-round
                    rows = rows * torch.nan
                optimizer.zero_grad()
                model(rows).square().mean().backward()
                optimizer.step()
        return first, model.state_dict()

    def run(out, bad_step=None):
        with ThreadPoolExecutor() as pool:
            return list(pool.map(train, range(2), [out] * 2, [bad_step] * 2))

    with pytest.raises(Diverged, match="its gradient is not finite"):
        run(cluster.out, bad_step=6)
    for (first, resumed), (_, calm) in zip(
        run(cluster.out), run(cluster.folder / "calm"), strict=True
    ):
        assert first == 6
        torch.testing.assert_close(resumed, calm, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("version", "name"),
    [
        (2, "optimizer"),
        (4, "attach"),
        (5, "anchor"),
        (6, "whiten"),
        (7, "mean"),
        (7, "untrained"),
        (8, "untrained"),
        (8, "attach"),
    ],
)
def test_a_stored_run_with_momentum_ends_in_its_bits(cluster, version, name):
    stored = Path(__file__).parents[1] / f"fixtures/checkpoint-{version}"
    found, expected = stored_runs.resume(stored, name, cluster.folder, cluster.ports[0])
    assert found == expected


def test_a_released_script_takes_local_steps_lag_and_the_average_from_its_job(cluster):
    method, compression = {"local_steps": "auto", "lag": 1}, {"keep": "50%", "values": "4bit"}
    job = cluster.job(
        nodes=2, problem=None, rounds=None, method=method, compression=compression, finish="average"
    )

    def train(node):
        weights = torch.nn.Parameter(torch.zeros(8))
        optimizer = CedEF([weights], lr=0.05, momentum=0.5, job=job, node=node, out=cluster.out)
        taken = []
        for step in optimizer.steps(6401):  # on a busy machine, `auto` makes fewer rounds of them
            taken.append(step)
            weights.grad = weights.detach() - 2 * optimizer.rank
            optimizer.step()
        return taken, weights.detach()

    with ThreadPoolExecutor() as pool:
        (taken, first), (_, second) = pool.map(train, ["n0", "n1"])
    assert taken == list(range(6401))
    assert torch.equal(first, second)
    torch.testing.assert_close(first, torch.ones(8))
