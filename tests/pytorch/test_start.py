"""Only the tensors in which the scripts' starts differ travel."""

import shutil
from pathlib import Path

import pytest
import torch
from torch import nn, optim

from cednode.errors import BadInput, Diverged
from cednode.peer.set_up import stages
from cednode.torch import attach
from tests.pytorch.nodes import HIDING, WHOLE, Crash, assert_same_bits, in_threads, pull, seeded
from tests.support import with_late

STORED = Path(__file__).parents[1] / "fixtures/start-1"


def network(seed):
    """Every node has the body and the base. The rest is drawn by each."""
    model = seeded(
        lambda: nn.ModuleDict({"head": nn.Linear(50, 2), "drawn": nn.Linear(9, 9)}), seed
    )
    model["body"], model["base"] = (seeded(lambda: nn.Linear(200, 200)) for _ in range(2))
    model["drawn"].bfloat16().requires_grad_(False), model["base"].requires_grad_(False)
    return model


def start_of(model, **place):
    """The weights and the bytes sent as `attach` returns."""
    with attach(model, optimizer := optim.SGD(model.parameters(), 0.1), **place) as peer:
        state = {name: each.clone() for name, each in model.state_dict().items()}
        sent = peer._training.session.node.state.tally.wire_bytes
        optimizer.step()
    return state, sent


@pytest.mark.parametrize("keys", [HIDING, {"pace": "own"}])
def test_a_trained_tensor_that_all_have_stays_home(cluster, keys):
    def train(rank, **place):
        return start_of(network(rank), **place)

    states, sent = zip(*in_threads(cluster, train, 3, graph="line", **keys), strict=True)
    assert_same_bits(states, (network(0).state_dict(),) * 3)
    assert max(sent) < 10_000 < network(0)["body"].weight.nbytes


def test_a_start_may_be_longer_than_any_message(cluster, monkeypatch):
    monkeypatch.setattr(stages, "MAX_SUMMARY_BYTES", 150_000)

    def make(rank):
        return seeded(lambda: nn.Linear(700, 700), rank)

    def train(rank, **place):
        return start_of(make(rank), **place)[0]

    states = in_threads(cluster, train, 3, graph="line", **HIDING)
    assert_same_bits(states, [make(0).state_dict()] * 3)


def test_a_late_node_fetches_only_what_it_lacks(cluster):
    def train(rank, **place):
        model = network(rank)
        with attach(model, optimizer := optim.SGD(model.parameters(), 0.1), **place) as peer:
            start = {name: each.clone() for name, each in model.state_dict().items()}
            links = peer._training.session.node.network.links.values()
            received, left = sum(link.measures.received_bytes for link in links), 20
            while left:
                optimizer.step()
                left -= len(peer.covers) == 2
        return start, received

    late = {"topology": with_late("line", 2, [1], cluster.ports[0]), "on_peer_loss": "evict"}
    start, received = in_threads(cluster, train, **WHOLE, **late)[1]
    assert_same_bits(start, network(0).state_dict())
    assert received < 10_000


def test_a_good_model_keeps_the_frozen_tensors_that_it_was_trained_beside(cluster):
    def train(rank, seed, steps, crash=None, **place):
        model = network(seed + rank)
        with attach(model, optimizer := optim.SGD(model.parameters(), 0.2), **place) as peer:
            start = model["head"].bias[0].item()
            for step in peer.steps(steps):
                if step == crash:
                    raise Crash
                pull(model["head"].bias, 50 + step % 2, 1 if step < 100 else 1000)
                optimizer.step()
                step % 10 or optimizer.state_dict()  # which has the node save
        return start, model["drawn"].weight

    def run(*how):
        return in_threads(cluster, lambda rank, **place: train(rank, *how, **place), **HIDING)

    with pytest.raises(Diverged):
        run(0, 2000)
    with pytest.raises(Crash):
        run(10, 40, 20)
    for start, drawn in run(20, 40):
        assert start == pytest.approx(50.5, abs=1)
        assert_same_bits(drawn, network(0)["drawn"].weight)


def pair(rank):
    return nn.ParameterDict({"a": torch.full((3,), 1.5 + rank), "b": torch.zeros(2)})


def test_a_stored_file_is_read_and_a_damaged_one_is_named(cluster):
    def train(rank, **place):
        return start_of(pair(rank), **place)[0]

    for out in (cluster.out, damaged := cluster.folder / "damaged"):
        shutil.copytree(STORED, out / "n1")
    stored = (cluster.out / "n1/start").stat()
    assert_same_bits(in_threads(cluster, train, **WHOLE), [pair(0).state_dict()] * 2)
    assert (cluster.out / "n1/start").stat().st_mtime_ns == stored.st_mtime_ns

    (damaged / "n1/start").write_bytes((STORED / "start").read_bytes()[:-1] + b"\0")
    with pytest.raises(BadInput, match=r"n1/start: .* damaged \('a' is not the first node's"):
        in_threads(cluster, train, out=damaged, **WHOLE)
