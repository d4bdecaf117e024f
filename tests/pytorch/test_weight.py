"""`attach(..., weight=)`."""

import pytest
import torch
from torch import nn, optim

from cednode.errors import BadInput
from cednode.torch import attach
from tests.pytorch.nodes import HIDING, WHOLE, Crash, in_threads, pull

TARGETS, WEIGHTS = (0.0, 1.0, 4.0), (600, 300, 100)


def scalar():
    return nn.ParameterList([torch.zeros(1, dtype=torch.float64)])


def train(rank, kind, weight, steps=400, crash=None, **place):
    optimizer = kind((model := scalar()).parameters(), 0.05)
    scheduler = optim.lr_scheduler.CosineAnnealingLR(optimizer, steps, 0.005)
    with attach(model, optimizer, weight=weight, **place) as peer:
        for step in peer.steps(steps, scheduler):
            if step == crash:
                raise Crash
            pull(model[0], TARGETS[rank])
            own = model[0].grad.item()
            optimizer.step()
            assert model[0].grad.item() == pytest.approx(own, rel=1e-12)
            scheduler.step()
    return model[0].item()


@pytest.mark.parametrize("kind, keys", [(optim.SGD, HIDING), (optim.Adam, WHOLE)])
def test_the_optimum_is_that_of_the_weighted_sum_also_through_a_crash(cluster, kind, keys):
    def run(**more):
        def node(rank, **place):
            return train(rank, kind, WEIGHTS[rank], **more, **place)

        return in_threads(cluster, node, 3, **keys)

    with pytest.raises(Crash):
        run(crash=20)
    assert run() == [pytest.approx(0.7, abs=2e-3)] * 3


def test_only_the_ratios_count(cluster):
    def run(weight):
        def node(rank, **place):
            return train(rank, optim.SGD, weight, 20, **place)

        return in_threads(cluster, node, out=cluster.folder / str(weight), **WHOLE)

    assert run(5000) == run(None)


def test_a_sparse_gradient_is_weighted_too(cluster):
    def node(rank, **place):
        table = nn.Embedding.from_pretrained(torch.zeros(2, 1), freeze=False, sparse=True)
        optimizer = optim.SGD(table.parameters(), 0.1)
        with attach(table, optimizer, weight=WEIGHTS[rank], **place):
            for _ in range(200):
                optimizer.zero_grad()
                (table(torch.tensor([1])) - TARGETS[rank]).square().sum().backward()
                optimizer.step()
        return table.weight.flatten().tolist()

    assert in_threads(cluster, node, **WHOLE) == [pytest.approx([0, 1 / 3], abs=1e-4)] * 2


def test_all_give_one_or_none(cluster):
    def node(rank, **place):
        with pytest.raises(BadInput, match="1 of the 2 nodes gave one at set-up; all must"):
            train(rank, optim.SGD, rank or None, **place)

    in_threads(cluster, node)


@pytest.mark.parametrize("weight", [0, -1, float("nan"), float("inf"), "12", [1]])
def test_a_weight_is_a_positive_number(weight):
    with pytest.raises(BadInput, match="weight must be a positive number"):
        train(0, optim.SGD, weight)
