"""`CedEF` with the idioms of ordinary scripts: each works, or is refused."""

import pytest
import torch
from torch import nn, optim

from cednode.errors import BadInput
from cednode.torch import CedEF
from tests.pytorch.nodes import assert_same_bits, in_threads, launch, seeded


def line():
    return seeded(lambda: nn.Linear(4, 1))


def test_momentum_that_a_scheduler_sets_counts_and_is_in_the_state(cluster):
    def train(rank=None, **place):
        weight = nn.Parameter(torch.zeros(1))
        optimizer = (CedEF if place else optim.SGD)([weight], lr=0.1, **place)
        scheduler = optim.lr_scheduler.OneCycleLR(optimizer, 0.1, total_steps=30)
        for turn in range(30):
            if turn == 20:
                (state := optimizer.state_dict())["state"][0] = {"momentum_buffer": torch.ones(1)}
                optimizer.load_state_dict(state)
            weight.grad = torch.ones(1)
            optimizer.step()
            scheduler.step()
        place and optimizer.close()
        return weight.item(), optimizer.state_dict()["state"][0]["momentum_buffer"].item()

    assert in_threads(cluster, train) == [pytest.approx(train(), abs=0.02)] * 2


@pytest.mark.parametrize(
    "edit",
    [lambda m: m.load_state_dict(nn.Linear(4, 1).state_dict()), lambda m: m.bias.data.zero_()],
)
def test_edited_weights_are_refused(cluster, edit):
    def train(rank, **place):
        with CedEF(model := line(), 0.1, **place) as optimizer:
            optimizer.step()
            edit(model)
            optimizer.step()

    with pytest.raises(BadInput, match="the script has changed the weights"):
        in_threads(cluster, train, nodes=1)


def test_steps_does_not_wait_for_ever_for_a_step(cluster):
    def train(rank, **place):
        with CedEF(line(), 0.1, **place) as optimizer:
            for number in optimizer.steps(20):
                if (number + 1) % 4 == 0:
                    optimizer.step()

    with pytest.raises(BadInput, match="turns with no optimizer"):
        in_threads(cluster, train, nodes=1)


def test_a_scaler_changes_nothing_but_that_an_overflow_is_no_gradient(cluster):
    def train(rank, is_scaled, **place):
        scaler = torch.amp.GradScaler("cpu", init_scale=1024.0, enabled=is_scaled)
        with CedEF(model := line(), 0.1, **place) as optimizer:
            for turn in range(20):
                loss = model(torch.arange(4.0) / (3 + turn + rank)).square().sum()
                if (rank, turn) == (1, 5):
                    loss = loss * (torch.inf if is_scaled else 0)
                optimizer.zero_grad()
                scaler.scale(loss).backward()
                scaler.step(optimizer)
                scaler.update()
        return model.state_dict()

    scaled = in_threads(cluster, lambda rank, **place: train(rank, True, **place))
    plain = in_threads(
        cluster, lambda r, **place: train(r, False, **place), out=cluster.folder / "b"
    )
    assert_same_bits(scaled, plain)


def test_a_finished_run_that_is_started_again_says_so(cluster, caplog):
    def train(rank, **place):
        optimizer = CedEF(line(), 0.1, **place)
        return [optimizer.step() for _ in optimizer.steps(3)]

    assert (in_threads(cluster, train, nodes=1), caplog.text) == ([[None] * 3], "")
    assert in_threads(cluster, train, nodes=1) == [[]]
    assert "had finished after 3 steps" in caplog.text


def test_a_plain_loop_that_restarts_is_told_at_once_and_ends_with_the_others(cluster):
    script = """
    import os, time, torch
    from cednode.torch import CedEF

    model = torch.nn.Linear(8, 1)
    first = (optimizer := CedEF(model, lr=0.1)).round
    for turn in range(40):
        if (optimizer.rank, first, turn) == (1, 0, 25):
            os.kill(os.getpid(), 9)
        optimizer.zero_grad()
        model(torch.randn(16, 8)).square().mean().backward()
        optimizer.step()
        time.sleep(0.03)
        print("turn", turn, flush=True)
    print("ended at", optimizer.round)
    """
    _, logs = launch(cluster, script)
    assert all("ended at 40" in log for log in logs)
    assert logs[1].split("turn 24\n")[1].startswith("this node has resumed at step")


@pytest.mark.parametrize("is_named", [True, False])
def test_parameters_in_another_order_are_refused(cluster, is_named):
    def train(rank, **place):
        shapes = {"a": (2, 3), "b": (2, 3) if is_named else (3, 2)}
        model = nn.ParameterDict([(name, torch.zeros(shapes[name])) for name in ("ab", "ba")[rank]])
        with pytest.raises(BadInput, match="number 1 in the optimizer"):
            CedEF(model if is_named else model.parameters(), 0.1, **place)

    in_threads(cluster, train)
