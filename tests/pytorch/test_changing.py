"""Scripts that change their optimizers, or what they train, in mid-run."""

import sys
import textwrap

import pytest
import torch
from torch import nn, optim

from cednode.errors import BadInput
from cednode.torch import attach, load
from tests.pytorch.nodes import (
    HIDING,
    OVERLAP,
    WHOLE,
    assert_same_bits,
    in_threads,
    launch,
    pull,
    through_a_crash,
)
from tests.support import summary


def two_layers(rank=0):
    """The base is frozen, and differs between the nodes."""
    model = nn.ParameterDict({"base": torch.full((3,), 0.5 + rank), "head": torch.zeros(2)})
    model.base.requires_grad_(False)
    return model


def descend(model, optimizer, rank):
    optimizer.zero_grad()
    for p, target in ((model.base, 4 * rank), (model.head, -2 * rank)):
        if p.requires_grad:
            pull(p, target, 1 + rank)
    optimizer.step()


OPTIMUM = pytest.approx([8 / 3] * 3 + [-4 / 3] * 2, abs=0.02)


def weights(model):
    return [*model.base.tolist(), *model.head.tolist()]


@pytest.mark.parametrize("kind", [optim.Adam, optim.RMSprop, optim.SGD])
def test_an_optimizer_that_maximizes_finds_the_optimum(cluster, kind):
    def train(rank, **place):
        model = nn.ParameterList([torch.zeros(2)])
        optimizer = kind(model.parameters(), 0.05, maximize=True)
        scheduler = optim.lr_scheduler.CosineAnnealingLR(optimizer, 1500)
        with attach(model, optimizer, **place) as peer:
            for _ in peer.steps(1500, scheduler):
                pull(model[0], (0, 1, 8)[rank], -1)
                optimizer.step()
                scheduler.step()
        return model[0].tolist()

    assert in_threads(cluster, train, 3, **HIDING) == [pytest.approx([3, 3], abs=0.05)] * 3


@pytest.mark.parametrize(
    "kinds", [[optim.SGD] * 8, [optim.Adam] * 4 + [optim.SGD] * 4], ids=["again", "another kind"]
)
def test_a_new_optimizer_is_followed_and_a_crash_after_it_changes_nothing(cluster, kinds):
    def make(rank):
        model = two_layers().requires_grad_()
        return model, kinds[0](model.parameters(), 0.05)

    def body(model, optimizer, rank, step):
        if step and not step % 50 and (step == 200 or kinds[0] is optim.SGD):
            optimizer = kinds[step // 50](model.parameters(), 0.04, momentum=0.3)
        descend(model, optimizer, rank)
        return optimizer

    first, second = through_a_crash(cluster, make, body, steps=400, crashes=[120, 270], **HIDING)
    assert_same_bits(first, second)
    assert [*first["base"].tolist(), *first["head"].tolist()] == OPTIMUM


def test_an_optimizer_around_the_attached_one_does_not_replace_it(cluster):
    class Outer(optim.Optimizer):
        def __init__(self, inner):
            super().__init__(inner.param_groups, {})
            self.inner = inner

        def step(self):
            self.inner.step()

    def train(rank, **place):
        model = two_layers().requires_grad_()
        outer = Outer(optim.SGD(model.parameters(), 0.1))
        with attach(model, outer.inner, **place) as peer:
            for _ in range(200):
                descend(model, outer, rank)
        return peer.step, weights(model)

    assert in_threads(cluster, train, **WHOLE) == [(200, OPTIMUM)] * 2


@pytest.mark.parametrize("by_flag", [True, False], ids=["requires_grad", "no gradient"])
def test_a_layer_that_is_frozen_in_mid_run_stays_still(cluster, by_flag):
    def train(rank, **place):
        model = two_layers().requires_grad_()
        optimizer = optim.AdamW(model.parameters(), 0.03, weight_decay=0.2)
        with attach(model, optimizer, **place):
            for step in range(700):
                if step == 200:
                    model.base.requires_grad_(not by_flag)
                if step == 450:
                    before = model.base.tolist()
                optimizer.zero_grad()
                pull(model.head, -2 * rank)
                step < 200 and pull(model.base, 4 + rank)
                optimizer.step()
        return before, model.base.tolist()

    for before, after in in_threads(cluster, train, **WHOLE):
        assert (after, after[0] > 1) == (pytest.approx(before, abs=1e-4), True)


def unfreeze(model, optimizer):
    model.base.requires_grad_()


def add_group(model, optimizer):
    optimizer.add_param_group({"params": [model.base.requires_grad_()], "lr": 0.04})


@pytest.mark.parametrize(
    ("change", "kind", "plan"),
    [
        (unfreeze, optim.SGD, WHOLE | {"finish": "own"}),
        (unfreeze, optim.Adam, OVERLAP),
        (add_group, optim.Adam, HIDING),
        (add_group, optim.SGD, HIDING | {"on_peer_loss": "evict"}),
    ],
)
def test_more_parameters_are_trained_from_mid_run_on_through_crashes(cluster, change, kind, plan):
    def make(rank):
        model = two_layers(rank)
        return model, kind(model.parameters() if change is unfreeze else [model.head], 0.05)

    def body(model, optimizer, rank, step):
        if step == 30:
            assert model.base.tolist() == [0.5] * 3
            change(model, optimizer)
        for group in optimizer.param_groups:
            group["lr"] *= 0.995
        descend(model, optimizer, rank)

    first, _ = through_a_crash(cluster, make, body, steps=600, crashes=[20, 33, 90], **plan)
    assert [*first["base"].tolist(), *first["head"].tolist()] == OPTIMUM
    load(fresh := two_layers(), cluster.out / "n0/model.npz")
    assert_same_bits(fresh.state_dict(), first)


def test_a_node_that_unfreezes_alone_is_told(cluster, caplog):
    def train(rank, **place):
        model = two_layers()
        with attach(model, optimizer := optim.SGD(model.parameters(), 0.1), **place):
            for step in range(30):
                model.base.requires_grad_(rank == 1 and step >= 10)
                descend(model, optimizer, rank)

    with pytest.raises(BadInput, match="some other node's never did"):
        in_threads(cluster, train, **WHOLE)
    assert "n0 has ended, while other nodes began to train more" in caplog.text


def test_a_parameter_that_is_made_in_mid_run_is_refused(cluster):
    def train(rank, **place):
        model = two_layers()
        with attach(model, optimizer := optim.SGD(model.parameters(), 0.1), **place):
            optimizer.add_param_group({"params": [nn.Parameter(torch.ones(1))]})
            optimizer.step()

    with pytest.raises(BadInput, match="make all layers before"):
        in_threads(cluster, train, nodes=1)


GRADUAL = """
    import os, sys, time, torch
    from torch import nn
    from cednode.torch import attach

    out, node = os.environ["CEDNODE_OUT"], os.environ["CEDNODE_NODE"]
    torch.manual_seed(rank := int(node[1]))
    model = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.Linear(4, 4), nn.Linear(4, 1))
    model[:3].requires_grad_(False)
    optimizer = torch.optim.AdamW(model[3].parameters(), 0.02)
    loader = torch.utils.data.DataLoader(torch.randn(80, 4) + rank, 8, shuffle=True)
    with attach(model, optimizer) as peer:
        for epoch in peer.epochs(6):
            if epoch in (1, 3):
                layer = model[2 if epoch == 1 else 0].requires_grad_()
                optimizer.add_param_group({"params": layer.parameters(), "lr": 0.01})
            for rows in peer.batches(loader):
                time.sleep(0.02)
                if (kill := f"{node}={peer.step}") in sys.argv and not os.path.exists(out + kill):
                    open(out + kill, "w").close()
                    os.kill(os.getpid(), 9)
                optimizer.zero_grad()
                (model(rows) - rows[:, :1]).square().mean().backward()
                optimizer.step()
    torch.save(model.state_dict(), f"{out}/{node}.pt")
"""


def test_gradual_unfreezing_ends_with_the_same_bits_through_kills(cluster):
    runs = []
    for out, kills in (("calm", []), ("killed", ["n0=11", "n1=18", "n1=31", "n2=47"])):
        output, _ = launch(cluster, GRADUAL, *kills, out=out, nodes=3, **HIDING)
        runs += [torch.load(cluster.out / f"n{rank}.pt") for rank in range(3)]
        assert (output.count("restart"), output.count("warning")) == (len(kills),) * 2
    assert_same_bits(runs[1:], runs[:1] * 5)
    assert summary(cluster.out)["rounds"] > 20


def test_an_optimizers_own_way_of_saving_and_its_wider_state_are_kept(cluster):
    class Counting(optim.SGD):
        """Its steps shrink with a count that only its own `state_dict` has."""

        count = 0

        def step(self):
            for p in self.param_groups[0]["params"]:
                if p.grad is not None:
                    self.count += 1
                    total = self.state[p].setdefault("total", torch.zeros(p.shape).double())
                    p.data -= (total.add_(p.grad / 3) / (9 + self.count) ** 2).float()

        def state_dict(self):
            return super().state_dict() | {"count": self.count}

        def load_state_dict(self, state):
            self.count = state.pop("count")
            super().load_state_dict(state)

    def make(rank):
        return (model := two_layers()), Counting([model.head], 1.0)

    through_a_crash(cluster, make, lambda m, o, rank, step: descend(m, o, 1), nodes=1)


def test_a_fused_optimizer_leaves_the_gradient_unscaled_as_it_does_alone(cluster):
    def train(rank, **place):
        model, scaler = two_layers(), torch.amp.GradScaler("cpu")
        with attach(model, optimizer := optim.Adam([model.head], 0.01, fused=True), **place):
            for _ in range(20):
                optimizer.zero_grad()
                scaler.scale(3 * model.head.sum()).backward()
                scaler.step(optimizer)
                scaler.update()
        return model.head.grad.tolist()

    assert in_threads(cluster, train, **WHOLE) == [[3, 3]] * 2


def test_a_worker_that_runs_the_script_again_is_told_why(cluster):
    script = """
        import torch, cednode.torch
        model = torch.nn.Linear(1, 1)
        with cednode.torch.attach(model, torch.optim.SGD(model.parameters(), 0.1)):
            workers = {"num_workers": 1, "multiprocessing_context": "forkserver"}
            list(torch.utils.data.DataLoader([1], **workers))
    """
    (path := cluster.folder / "train.py").write_text(textwrap.dedent(script))
    cluster.job(nodes=1, problem=None, rounds=None, compression=None)
    assert cluster.launch("--restarts", 0, "--", sys.executable, path).wait(120)
    log = (cluster.out / "n0/node.log").read_text()
    assert 'under `if __name__ == "__main__":`' in log
    assert "in use by another" not in log
