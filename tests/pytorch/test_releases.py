"""A script at nodes of this tree, and at one of the last release."""

import os
import sys
import textwrap

import numpy as np
import pytest
import torch
from torch import nn

from cednode.errors import BadInput
from cednode.torch import attach, load
from tests.pytorch.nodes import HIDING, assert_same_bits, in_threads
from tests.releases import LAST, checked_out

SCRIPT = """
    import os, torch
    from torch import nn
    from cednode.torch import attach

    out, node = os.environ["CEDNODE_OUT"], os.environ["CEDNODE_NODE"]
    torch.manual_seed(rank := int(node[1]))
    model = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.Linear(4, 1))
    model[0].requires_grad_(False)
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    with attach(torch.compile(model, backend="eager"), optimizer):
        for rows in torch.randn(40, 8, 4) + rank:
            optimizer.zero_grad()
            (model(rows) - rows[:, :1]).square().mean().backward()
            optimizer.step()
    torch.save(model.state_dict(), f"{out}/{node}.pt")
"""


@pytest.mark.parametrize("older", ["n0", "n2"])
def test_all_go_by_position_and_the_older_nodes_file_loads(cluster, tmp_path_factory, older):
    released = checked_out(LAST, tmp_path_factory.mktemp("release"))
    job = cluster.job(nodes=3, problem=None, rounds=None, **HIDING)
    (script := cluster.folder / "train.py").write_text(textwrap.dedent(SCRIPT))
    processes = []
    for node in ("n0", "n1", "n2"):
        place = {"CEDNODE_JOB": str(job), "CEDNODE_NODE": node, "CEDNODE_OUT": str(cluster.out)}
        env = (released["env"] if node == older else os.environ) | place
        processes.append(cluster.spawn(sys.executable, script, env=env))
    assert not any("malformed" in process.ends_with(0) for process in processes)

    first, *others = (torch.load(cluster.out / f"n{rank}.pt") for rank in range(3))
    assert_same_bits(others, [first, first])
    assert "untrained" not in np.load(cluster.out / older / "model.npz")
    fresh = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.Linear(4, 1))
    fresh[0].load_state_dict({"weight": first["0.weight"], "bias": first["0.bias"]})
    load(fresh, cluster.out / older / "model.npz")
    assert_same_bits(fresh.state_dict(), first)


GROUPS = """
    import torch
    from cednode.torch import attach

    model = torch.nn.ParameterList([torch.ones(2) for _ in range(3)])
    optimizer = torch.optim.Adam([{"params": [model[0]]}, {"params": [model[1], model[2]]}])
    with attach(model, optimizer) as peer:
        for _ in peer.steps(10):
            sum(model).sum().backward()
            optimizer.step()
"""


def test_a_stored_run_by_position_refuses_its_groups_in_another_order(cluster, tmp_path_factory):
    released = checked_out(LAST, tmp_path_factory.mktemp("release"))
    job = cluster.job(nodes=1, problem=None, rounds=None, **HIDING)
    (script := cluster.folder / "train.py").write_text(textwrap.dedent(GROUPS))
    place = {"CEDNODE_JOB": str(job), "CEDNODE_NODE": "n0", "CEDNODE_OUT": str(cluster.out)}
    cluster.spawn(sys.executable, script, env=released["env"] | place).ends_with(0)

    def train(rank, **place):
        model = nn.ParameterList([torch.ones(2) for _ in range(3)])
        groups = [{"params": [model[1], model[2]]}, {"params": [model[0]]}]
        attach(model, torch.optim.Adam(groups), **place).close()

    with pytest.raises(BadInput, match=r"groups of \[1, 2\], and this one has Adam on groups of"):
        in_threads(cluster, train, nodes=1, **HIDING)
