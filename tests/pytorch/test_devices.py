"""Large models, and the state on a device. Without a GPU, the CPU takes a device's path."""

from contextlib import nullcontext
from itertools import cycle

import numpy as np
import pytest
import torch
from torch import nn

from cednode import vectors
from cednode.compress.selection import largest
from cednode.errors import BadInput
from cednode.library import bridge
from cednode.methods import own_steps
from cednode.methods.attached import lean
from cednode.peer.own_pace import stream
from cednode.torch import attach, homes
from cednode.vectors import LARGE, Difference, is_on_host
from tests.pytorch.nodes import (
    HIDING,
    MEAN,
    ONE_STEP_OVER,
    WHITE,
    WHOLE,
    Crash,
    assert_same_bits,
    in_threads,
    pull,
    seeded,
    through_a_crash,
)

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")

SHAPES = [(70, 90), (33,), (5, 4, 3)]
LARGE_SHAPES = [(LARGE // 128, 128), (33,)]
EXACT = {"finish": "average"}
PLANS = {
    "whole": WHOLE,
    "lag": HIDING,
    "whitened": WHITE,
    "momentum": ONE_STEP_OVER,
    "mean": MEAN | {"compression": WHOLE["compression"]},
    "ring": HIDING | {"nodes": 4},
    "signs": HIDING | {"compression": {"kind": "sign"}},
    "evict": HIDING | {"on_peer_loss": "evict"},
}
OPTIMIZERS = {
    "sgd": lambda parameters: torch.optim.SGD(parameters, 0.05, momentum=0.5),
    "adam": lambda parameters: torch.optim.Adam(parameters, 0.02),
}


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=needs_gpu)])
def device(request, monkeypatch):
    monkeypatch.setattr(homes, "KINDS", {request.param})
    return request.param


@pytest.fixture
def all_are_large(monkeypatch):
    for module in (vectors, lean, own_steps, stream):
        monkeypatch.setattr(module, "LARGE", 1000)


def drawn(shapes, seed, device="cpu", dtype=torch.float32):
    generator = torch.Generator().manual_seed(seed)
    return [torch.randn(shape, generator=generator).to(device, dtype) for shape in shapes]


def make(kind, shapes=SHAPES, **place):
    model = nn.ParameterList(drawn(shapes, 99, **place))
    return model, OPTIMIZERS[kind](model.parameters())


def pull_all(model, goals):
    for p, goal in zip(model, goals, strict=True):
        pull(p, goal)


def state_of(node):
    session = next(b.session for b in bridge._open_bridges if b.session.node.name == node)
    return session.run.prepared.learner.arrays()


def trained(cluster, out, kind, steps, shapes=SHAPES, within=nullcontext, keys=WHOLE, **place):
    """The first node's weights, and its state before the end."""

    def train(rank, **where):
        with within():
            (model, optimizer), goals = make(kind, shapes, **place), drawn(shapes, rank, **place)
            with attach(model, optimizer, **where) as peer:
                for step in peer.steps(steps):
                    pull_all(model, goals)
                    optimizer.step()
                    if step == 9:
                        model[1].data.clamp_(max=0.5)
                state = state_of(where["node"])
            return torch.cat([p.detach().cpu().view(-1) for p in model]), state

    return in_threads(cluster, train, out=cluster.folder / out, **EXACT | keys)[0]


@pytest.mark.parametrize(("plan", "kind"), [*zip(PLANS, cycle(OPTIMIZERS)), ("whitened", "adam")])
def test_rounds_on_a_device_come_to_what_they_do_on_the_host(cluster, device, plan, kind):
    # In float64, so that rounding changes no choice of an entry
    run = {"kind": kind, "steps": 24, "keys": PLANS[plan], "dtype": torch.float64}
    found, state = trained(cluster, "device", **run, device=device)
    assert is_on_host(state["e"]) == (plan == "evict")
    homes.KINDS.clear()
    expected, state = trained(cluster, "host", **run)
    assert is_on_host(state["e"])
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=0)


@pytest.mark.usefixtures("all_are_large")
@pytest.mark.parametrize("plan", ["whitened", "mean", "ring"])
def test_a_lean_state_comes_to_what_the_full_one_does(cluster, device, plan, monkeypatch):
    keys = PLANS[plan] | {"compression": {"keep": "100%", "values": "fp32"}}
    run = {"kind": "sgd", "steps": 14, "keys": keys}
    found = [trained(cluster, "device", **run, device=device)]
    homes.KINDS.clear()
    found.append(trained(cluster, "host", **run))
    monkeypatch.setattr(lean, "LARGE", LARGE)
    expected, full = trained(cluster, "full", **run)
    assert full["y"].dtype == np.float64
    for weights, state in found:
        assert (state["y"].dtype, "common" in state) == (np.float32, False)
        torch.testing.assert_close(weights, expected, atol=2e-3, rtol=0)
        assert (weights - expected).abs().mean() < 1e-5


@pytest.mark.parametrize(
    ("shapes", "dtype"),
    [(SHAPES, torch.bfloat16), (LARGE_SHAPES, torch.float32)],
    ids=["bf16", "large"],
)
def test_a_crash_changes_no_bit(cluster, device, shapes, dtype):
    place = {"device": device, "dtype": dtype}
    goals = [drawn(shapes, rank, **place) for rank in range(2)]

    def step(model, optimizer, rank, number):
        pull_all(model, goals[rank])
        optimizer.step()
        model[1].data.clamp_(max=0.5)

    keys = WHITE | {"compression": {"keep": "5%"}, "checkpoint_every": "1h"}
    assert_same_bits(
        *through_a_crash(
            cluster, lambda rank: make("adam", shapes, **place), step, 2, 18, (12,), **keys
        )
    )


@pytest.mark.usefixtures("all_are_large")
def test_a_stored_run_with_the_full_state_keeps_its_bits(cluster, monkeypatch):
    goals = [drawn(SHAPES, rank) for rank in range(2)]

    def run(out, crash=None):
        def train(rank, **place):
            model, optimizer = make("adam")
            with attach(model, optimizer, **place) as peer:
                for step in peer.steps(18):
                    if step == crash:
                        raise Crash
                    pull_all(model, goals[rank])
                    optimizer.step()
            return model.state_dict()

        keys = WHITE | {"compression": {"keep": "5%"}}
        return in_threads(cluster, train, out=cluster.folder / out, **keys)

    with monkeypatch.context() as earlier:
        earlier.setattr(lean, "LARGE", LARGE)
        calm = run("calm")
        with pytest.raises(Crash):
            run("stored", crash=12)
    assert_same_bits(run("stored"), calm)


@pytest.mark.parametrize("is_on_device", [False, True], ids=["host", "device"])
@pytest.mark.parametrize(("kind", "method"), [("adam", {}), ("sgd", {"whiten": True})])
@pytest.mark.usefixtures("all_are_large")
def test_own_pace_learns_from_the_neighbor_through_a_crash(
    cluster, device, is_on_device, kind, method
):
    if not is_on_device:
        homes.KINDS.clear()
    goal = drawn(SHAPES, 0, device)

    def train(rank, crashes=True, **place):
        """Only the first node's data say anything, so the second learns from messages alone."""
        model, optimizer = make(kind, device=device)
        start = float((model[0].detach() - goal[0]).norm())
        try:
            with attach(model, optimizer, **place) as peer:
                for step in peer.steps(10**6):
                    if crashes and rank == 1 and step >= 20:
                        raise Crash
                    for p, own in zip(model, goal, strict=True):
                        pull(p, own, strength=1 - rank)
                    optimizer.step()
                    if rank and (model[0].detach() - goal[0]).norm() < start / 3:
                        return state_of(place["node"])
        except Crash:
            return train(rank, crashes=False, **place)

    _, state = in_threads(cluster, train, pace="own", duration="60s", method=method, **EXACT)
    assert is_on_host(state["x"]) != is_on_device
    assert sum(array.nbytes for array in state.values()) < 12.01 * state["x"].size


@pytest.mark.parametrize("is_on_device", [False, True], ids=["host", "device"])
def test_messages_that_bf16_would_round_away_add_up(cluster, device, is_on_device):
    """Each step of the first node is one unit in the last place, and the mean's is a quarter."""
    if not is_on_device:
        homes.KINDS.clear()

    def train(rank, **place):
        model = nn.ParameterList([torch.ones(8, device=device, dtype=torch.bfloat16)])
        optimizer = torch.optim.SGD(model.parameters(), 2**-7)
        with attach(model, optimizer, **place) as peer:
            for _ in peer.steps(80):
                model[0].grad = torch.full_like(model[0], -float(rank == 0))
                optimizer.step()
            return model[0].detach().float().mean().item()

    found = in_threads(cluster, train, 4, graph="complete", **WHOLE)
    assert found == pytest.approx([1 + 20 * 2**-7] * 4, abs=2 * 2**-7)


def test_a_user_may_keep_the_state_on_the_host(cluster, device, monkeypatch):
    monkeypatch.setenv("CEDNODE_STATE", "host")
    _, state = trained(cluster, "host", "adam", 8, device=device)
    assert is_on_host(state["e"])
    monkeypatch.setenv("CEDNODE_STATE", "cpu")
    with pytest.raises(BadInput, match="CEDNODE_STATE is 'cpu'"):
        trained(cluster, "wrong", "adam", 8, device=device)


@needs_gpu
@pytest.mark.parametrize("is_fused", [False, True])
def test_mixed_precision_on_a_gpu_beside_a_node_on_the_cpu(cluster, monkeypatch, is_fused):
    def train(rank, **place):
        device = ["cuda", "cpu"][rank]
        model = seeded(lambda: nn.Sequential(nn.Conv2d(3, 4, 3), nn.GroupNorm(2, 4)), rank)
        model.to(device, memory_format=torch.channels_last)
        optimizer = torch.optim.AdamW(model.parameters(), 0.01, fused=is_fused)
        scaler = torch.amp.GradScaler(device, 2.0**8, enabled=not rank)
        with attach(model, optimizer, **place) as peer:
            for step in peer.steps(20, scaler):
                optimizer.zero_grad()
                with torch.autocast("cuda", torch.float16):
                    loss = model(*drawn([(4, 3, 6, 6)], step + 99 * rank, device)).square().mean()
                scaler.scale(loss).backward()
                scaler.step(optimizer)
                scaler.update()
        return [p.detach().cpu() for p in model.parameters()]

    found, other = in_threads(cluster, train, out=cluster.folder / "device", **WHOLE)
    assert_same_bits(found, other)
    monkeypatch.setenv("CEDNODE_STATE", "host")
    torch.testing.assert_close(found, in_threads(cluster, train, **WHOLE)[0], atol=2e-3, rtol=0)


@needs_gpu
def test_a_script_may_compute_on_a_stream_of_its_own(cluster):
    run = {"kind": "adam", "steps": 30, "keys": WHITE, "shapes": LARGE_SHAPES, "device": "cuda"}
    found, _ = trained(cluster, "own", **run, within=lambda: torch.cuda.stream(torch.cuda.Stream()))
    assert_same_bits(found, trained(cluster, "default", **run)[0])


@pytest.mark.parametrize("levels", [0, 3, 10**6])
@pytest.mark.parametrize("count", [1, 5000, 100_000])
def test_a_device_chooses_the_entries_that_the_host_does(device, levels, count):
    one, other = np.random.default_rng(0).integers(0, levels + 1, (2, LARGE)).astype(np.float32)
    one[::5000] += 7
    place = homes.Device(torch.zeros(1, device=device).device).place
    expected = np.sort(np.argsort(-np.abs(one - other), kind="stable")[:count])
    assert np.array_equal(largest(Difference(place(one), place(other)), count), expected)
