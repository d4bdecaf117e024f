"""Small modules of every make, under every optimizer of torch.optim with its flags."""

import inspect
import os
import random
from contextlib import suppress

import pytest
import torch
from torch import nn, optim

from cednode.torch import load
from tests.pytorch.nodes import WHOLE, assert_same_bits, through_a_crash

KINDS = [
    kind
    for kind in vars(optim).values()
    if isinstance(kind, type) and issubclass(kind, optim.Optimizer) and kind is not optim.Optimizer
]
RATES = {"Adadelta": 5, "Adagrad": 0.5, "LBFGS": 0.5, "RAdam": 0.3}
NUMBERS = {
    "momentum": [0, 0.5],
    "dampening": [0, 0.2],
    "weight_decay": [0, 1e-3],
    "max_iter": [1, 3],
    "history_size": [3],
    "line_search_fn": [None, "strong_wolfe"],
    "foreach": [None, False, True],
    "fused": [None, True],
}
SPARSE = {"method": {"local_steps": 1, "lag": 1, "gain": 1}, "compression": {"keep": "60%"}}
STEPS = 500
# Each node's loss is a parabola. Their sum is least at the targets themselves.
CURVATURES, OFFSETS = (1, 3), (1.5, -0.5)


class Script:
    def __init__(self, kind, seed):
        draw = self.draw = random.Random(f"{kind.__name__} {seed}")
        self.kind = kind
        roles = ["trained", *draw.choices(["trained", "tied", "frozen", "teacher", "unused"], k=4)]
        self.roles = {f"p{number}": role for number, role in enumerate(roles)}
        self.targets = {
            name: torch.linspace(-1, draw.uniform(0, 2), 6).view(draw.choice([(2, 3), (3, 2)]))
            for name in self.roles
        }
        self.buffers = draw.sample([torch.float32, torch.int64, torch.bool], draw.randint(0, 3))
        first, later = (draw.sample([*self.roles], len(roles)) for _ in range(2))
        self.orders = iter([first, first, later, later])
        self.flags = next(filter(self._is_valid, iter(self._draw_flags, None)))

    def make(self, rank):
        """The second node has other values and another order, and yet another when it resumes."""
        generator, model = torch.Generator().manual_seed(rank), nn.Module()
        tensors = {n: torch.randn(t.shape, generator=generator) for n, t in self.targets.items()}
        for name in next(self.orders) if rank else tensors:
            is_frozen = self.roles[name] in ("frozen", "teacher")
            model.register_parameter(name, nn.Parameter(tensors[name], not is_frozen))
            if self.roles[name] == "tied":
                model.register_parameter(f"also_{name}", getattr(model, name))
        for dtype in self.buffers[:: -1 if rank else 1]:
            values = torch.randint(3, (5,), generator=generator).to(dtype)
            model.register_buffer(str(dtype).removeprefix("torch.") + "s", values)
        return model, self._optimizer(model.parameters(), self.flags)

    def step(self, model, optimizer, rank, step):
        sign = -1 if self.flags.get("maximize") else 1

        def closure():
            loss = 0
            for name in self.trained:
                way = (p := getattr(model, name)).detach() - self.targets[name] - OFFSETS[rank]
                p.grad = sign * CURVATURES[rank] * way
                p.grad = p.grad.to_sparse(1) if self.kind is optim.SparseAdam else p.grad
                loss += CURVATURES[rank] * way.square().sum() / 2
            return sign * loss

        rate = RATES.get(self.kind.__name__, 0.05)
        optimizer.param_groups[0]["lr"] = rate * min(1, 2 - 2 * step / STEPS)
        optimizer.step(closure)
        for name, role in self.roles.items():
            if role == "teacher":
                getattr(model, name).data.lerp_(torch.tensor(2.0 + rank), 0.05)
        for buffer in model.buffers():
            buffer.data.copy_(buffer.roll(1 + rank))

    @property
    def trained(self):
        return [name for name, role in self.roles.items() if role in ("trained", "tied")]

    def _optimizer(self, parameters, flags):
        return self.kind([*parameters], RATES.get(self.kind.__name__, 0.05), **flags)

    def _draw_flags(self):
        offered = inspect.signature(self.kind).parameters.items()
        choices = {name: [False, True] for name, each in offered if isinstance(each.default, bool)}
        choices |= {name: NUMBERS[name] for name, _ in offered if name in NUMBERS}
        return {name: self.draw.choice(values) for name, values in choices.items()}

    def _is_valid(self, flags):
        """Some exclude each other, or need a GPU."""
        with suppress(ValueError, RuntimeError, AssertionError):
            p = nn.Parameter(torch.ones(2, 2))
            p.grad = torch.ones(2, 2).to_sparse(1) if self.kind is optim.SparseAdam else p.data * 1
            self._optimizer([p], flags).step(lambda: 1.0)
            return True
        return False


@pytest.mark.parametrize("seed", range(int(os.environ.get("CEDNODE_TEST_SEEDS", "2"))))
@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_two_nodes_end_alike_near_the_optimum_and_a_crash_changes_nothing(cluster, kind, seed):
    script = Script(kind, seed)
    crashes, plan = [script.draw.randrange(5, STEPS)], SPARSE if seed % 2 else WHOLE
    first, second = through_a_crash(cluster, script.make, script.step, 2, STEPS, crashes, **plan)
    assert_same_bits(first, second)

    start = script.make(0)[0].state_dict()
    for name, role in script.roles.items():
        if name in script.trained:
            torch.testing.assert_close(first[name], script.targets[name], rtol=0, atol=0.05)
        elif role == "teacher":
            torch.testing.assert_close(first[name], torch.full_like(first[name], 2.5))
        else:
            torch.testing.assert_close(first[name], start[name], rtol=0, atol=1e-5)
    for name in first.keys() & {"int64s", "bools"}:
        assert_same_bits(first[name], start[name].roll(STEPS))

    load(fresh := script.make(1)[0], cluster.out / "n1/model.npz")
    assert_same_bits(fresh.state_dict(), second)
