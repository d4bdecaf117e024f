import torch
from torch import nn, optim

from tests.pytorch.nodes import OVERLAP, pull, seeded, through_a_crash


def test_an_attached_optimizer_trains_through_a_users_compressor(cluster):
    def make(rank):
        model = seeded(lambda: nn.Linear(6, 1, bias=False))
        return model, optim.SGD(model.parameters(), 0.1)

    def body(model, optimizer, rank, step):
        pull(model.weight, 2.0 * rank)
        optimizer.step()

    keys = OVERLAP | {"compression": "tests.outside:Threshold"}
    states = through_a_crash(cluster, make, body, steps=120, **keys)
    torch.testing.assert_close(states[0]["weight"], torch.ones(1, 6), rtol=0, atol=0.1)
