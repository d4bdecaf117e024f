"""Which tensor is which, how the untrained ones start and end, and what the files hold."""

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from torch import nn, optim
from torch.utils.data import DataLoader, IterableDataset

from cednode.errors import BadInput, Diverged
from cednode.torch import attach, load, untrained
from tests.pytorch.nodes import (
    HIDING,
    WHOLE,
    Crash,
    assert_same_bits,
    in_threads,
    pull,
    seeded,
    through_a_crash,
)
from tests.support import cednode, refusal, with_late


def layers(order="ab", size=3):
    return nn.ParameterDict([(name, torch.zeros(size)) for name in order])


def export(cluster, name):
    target = cluster.folder / name
    cednode("export", cluster.job_file, "--node", "n0", "--out", cluster.out, "--to", target)
    return target


@pytest.mark.parametrize("is_late", [False, True])
def test_tensors_are_matched_by_name_whatever_their_order_and_wrappers(cluster, is_late):
    def train(rank, **place):
        model = layers(("ab", "ba")[rank])
        for name in ("ab", "ba")[rank]:
            model.register_buffer(f"of_{name}", torch.full((2,), ord(name) + 0.5 * rank))
        wrapped = torch.compile(model, backend="eager") if rank else nn.DataParallel(model)
        optimizer = optim.SGD(model.parameters(), 0.1)
        with attach(wrapped, optimizer, **place) as peer:
            left = 300
            while left:
                pull(model.a, 1 + 2 * rank), pull(model.b, -5)
                optimizer.step()
                left -= len(peer.covers) == 2
        return {name: tensor[0].item() for name, tensor in model.state_dict().items()}

    late = {"topology": with_late("line", 2, [1], cluster.ports[0]), "on_peer_loss": "evict"}
    expected = pytest.approx({"a": 2, "b": -5, "of_a": 97, "of_b": 98}, abs=0.05)
    assert in_threads(cluster, train, **WHOLE, **late if is_late else {}) == [expected] * 2
    load(fresh := layers_with_buffers(), cluster.out / "n1/model.npz")
    assert {name: tensor[0].item() for name, tensor in fresh.state_dict().items()} == expected


def layers_with_buffers():
    model = layers()
    model.register_buffer("of_a", torch.zeros(2)), model.register_buffer("of_b", torch.zeros(2))
    return model


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda m: m.update({"c": m.pop("b")}), "'c' is missing at n0, and a trained parameter"),
        (lambda m: m.update({"b": torch.zeros(3, 1)}), r"'b' .* \[3\] at n0, .* \[3, 1\] at n1"),
        (lambda m: m.b.requires_grad_(False), "'b' is a trained .* and a frozen parameter"),
        (lambda m: m.register_buffer("mask", torch.ones(2).bool()), "'mask' is missing at n0"),
    ],
)
def test_the_tensor_that_differs_is_named(cluster, change, words):
    def train(rank, **place):
        model = layers()
        rank and change(model)
        with pytest.raises(BadInput, match=words):
            attach(model, optim.SGD(model.parameters(), 0.1), **place)

    in_threads(cluster, train)


def test_a_script_resumes_with_its_parameters_in_another_order(cluster):
    orders = iter(["ab", "ab", "ba"])

    def make(rank):
        order, model = next(orders), layers("abc")
        groups = [{"params": [model[n] for n in order]}, {"params": [model.c], "lr": 0.3}]
        return model, optim.Adam(groups if order == "ab" else groups[::-1], 0.1)

    def body(model, optimizer, rank, step):
        pull(model.a, 1), pull(model.b, -50), pull(model.c, 3)
        optimizer.step()

    through_a_crash(cluster, make, body, nodes=1)


def test_after_a_blow_up_the_good_model_is_taken_in_its_own_order(cluster):
    def train(rank, order, turn_wild, **place):
        model = layers(order)
        with attach(model, optimizer := optim.SGD(model.parameters(), 0.2), **place) as peer:
            start = model.a[0].item(), model.b[0].item()
            for step in peer.steps(400 if turn_wild else 1):
                strength = 1 if step < 100 else 1000
                pull(model.a, 5 + step % 2, strength), pull(model.b, -5 - step % 2, strength)
                optimizer.step()
                step % 10 or optimizer.state_dict()  # which has the node save
        return start

    with pytest.raises(Diverged):
        in_threads(cluster, lambda rank, **place: train(rank, "ab", True, **place), **WHOLE)
    starts = in_threads(cluster, lambda rank, **place: train(rank, "ba", False, **place), **WHOLE)
    assert starts == [pytest.approx((5.5, -5.5), abs=0.3)] * 2


def test_every_buffer_starts_as_the_first_nodes_and_no_index_or_mask_is_averaged(cluster):
    def drawn(seed):
        generator = torch.Generator().manual_seed(seed)
        noise = torch.rand(9, generator=generator)
        return {
            "order": torch.randperm(9, generator=generator),
            "seed": torch.randint(2**62, (), generator=generator),
            "keeps": noise > 0.5,
            "pruned": (noise > 0.5).float(),
            "blocks": torch.where(noise > 0.5, -torch.inf, 0),
            "phases": torch.polar(noise, noise),
            "links": (noise > 0.5).float().view(3, 3).to_sparse(),
        }

    def train(rank, **place):
        model = layers()
        for name, buffer in drawn(rank).items():
            model.register_buffer(name, buffer)
        model.register_buffer("wide", torch.tensor(0.1 + rank, dtype=torch.float64))
        model.register_buffer("features", torch.full((2,), 0.3 + rank), persistent=False)
        model.register_buffer("cache", torch.zeros(1 + rank), persistent=False)
        model.register_buffer("measured", torch.zeros(2))
        with attach(model, optimizer := optim.SGD(model.parameters(), 0.1), **place):
            assert_same_bits({name: getattr(model, name) for name in drawn(0)}, drawn(0))
            assert_same_bits(model.features, torch.full((2,), 0.3))
            for name, buffer in drawn(10 + rank).items():
                setattr(model, name, buffer)
            model.measured += rank == 2
            optimizer.step()
        assert_same_bits({name: getattr(model, name) for name in drawn(0)}, drawn(10))
        return model.wide.item(), len(model.cache), model.measured.tolist()

    expected = [(0.1, 1 + rank, pytest.approx([1 / 3] * 2)) for rank in range(3)]
    assert in_threads(cluster, train, nodes=3, **HIDING) == expected


def test_what_no_node_changes_does_not_travel(cluster):
    def train(rank, **place):
        model = seeded(lambda: nn.Linear(2, 1), seed=rank)
        model.base = seeded(lambda: nn.Linear(300, 300)).requires_grad_(False)
        model.register_buffer("table", torch.arange(90_000.0))
        with attach(model, optimizer := optim.SGD(model.parameters(), 0.1), **place) as peer:
            optimizer.step()
        return peer._training.session.node.state.tally.wire_bytes

    assert max(in_threads(cluster, train, **WHOLE)) < 10_000


def test_buffers_that_no_longer_match_stay_each_nodes_own_with_a_warning(cluster, caplog):
    def train(rank, **place):
        (model := layers()).register_buffer("seen", torch.zeros(0))
        with attach(model, optimizer := optim.SGD(model.parameters(), 0.1), **place):
            model.seen = torch.ones(rank)
            optimizer.step()
        return len(model.seen)

    assert in_threads(cluster, train, **WHOLE) == [0, 1]
    assert "seen: each node keeps its own" in caplog.text


def test_a_run_that_ends_by_its_tolerance_pools_its_buffers_too(cluster):
    def train(rank, **place):
        (model := layers()).register_buffer("level", torch.zeros(()))
        with attach(model, optimizer := optim.SGD(model.parameters(), 0.1), **place):
            while True:
                model.level.fill_(2 + 2 * rank)
                pull(model.a, 1)
                optimizer.step()
        return model.level.item()

    assert in_threads(cluster, train, tolerance=1e-3, **WHOLE) == [3, 3]


def with_teacher(rank=0):
    model = layers("a")
    model.teacher = nn.Parameter(torch.zeros(3), requires_grad=False)
    model.register_buffer("codebook", torch.zeros(512, 64))
    model.register_buffer("later", None)
    return model, optim.Adam([model.a], 0.1)


def teach(model, optimizer, rank, step):
    model.codebook.data[step, 7] += 1 + rank
    pull(model.a, 3 * rank)
    optimizer.step()
    if step > 5:
        model.teacher.data.lerp_(model.a.data, 0.1)
        model.later = torch.tensor([step])


@pytest.mark.parametrize("finish", ["average", "own"])
def test_writes_through_data_reach_the_checkpoint_and_the_model_file(cluster, finish):
    first, second = through_a_crash(cluster, with_teacher, teach, finish=finish, **HIDING)
    assert first["codebook"].sum() == (60 if finish == "average" else 40)
    assert first["teacher"].min() > 0.3
    assert torch.equal(first["teacher"], second["teacher"]) == (finish == "average")
    load(fresh := with_teacher()[0], cluster.out / "n0/model.npz")
    assert_same_bits(fresh.state_dict(), first)


def test_a_large_base_is_read_in_parts_left_out_of_files_and_checked(cluster, monkeypatch, caplog):
    monkeypatch.setattr(untrained, "_ALWAYS_STORED", 0)
    monkeypatch.setattr(untrained, "_READ_A_STEP", 100)

    def make(seed=0):
        model = layers("a")
        model.base = seeded(lambda: nn.Linear(200, 200), seed).requires_grad_(False)
        return model

    def train(rank, seed=0, **place):
        model = make(seed)
        with attach(model, optimizer := optim.SGD([model.a], 0.1), **place) as peer:
            for step in peer.steps(20):
                model.base.bias.data[3] = step
                optimizer.step()
                if step == 12:
                    raise Crash

    with pytest.raises(Crash):
        in_threads(cluster, train, nodes=1, **WHOLE)
    exported = export(cluster, "now.npz")
    assert "frozen.base.weight" not in np.load(exported)
    load(fresh := make(), exported)
    assert (fresh.base.bias[3], caplog.text) == (12, "")
    load(make(seed=1), exported)
    assert "other frozen parameters than this module has" in caplog.text
    with pytest.raises(BadInput, match=r"the frozen parameter 'base\.\w+' is not as at set-up"):
        in_threads(cluster, lambda rank, **place: train(rank, 1, **place), nodes=1, **WHOLE)


def test_safetensors_are_exported_for_a_script_and_refused_for_a_table(cluster, tmp_path):
    def make():
        model = seeded(lambda: nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.Linear(4, 4)))
        model[2].weight, model[2].bias.requires_grad = model[0].weight, False
        return model

    def train(rank, **place):
        model = make()
        optimizer = optim.SGD(model.parameters(), 0.1)
        with attach(torch.compile(model, backend="eager"), optimizer, **place):
            for _ in range(9):
                model(torch.eye(4) + rank).square().sum().backward()
                optimizer.step()
        return model.state_dict()

    final, _ = in_threads(cluster, train, **WHOLE)
    assert_same_bits(load_file(export(cluster, "now.safetensors")), dict(final))

    job, out = cluster.job(nodes=2, rounds=3), tmp_path / "table"
    cluster.start("launch", job, "--out", out).ends_with(0)
    line = refusal("export", job, "--node", "n0", "--out", out, "--to", out / "x.safetensors")
    assert "only a script under `attach`" in line


def test_a_default_device_inference_mode_and_a_stream(cluster):
    class Stream(IterableDataset):
        def __iter__(self):
            return iter(range(7))

    def train(rank, **place):
        (model := layers()).register_buffer("seen", torch.zeros(1))
        optimizer, rows = optim.Adam(model.parameters(), 0.1), []
        with torch.device("meta"), attach(model, optimizer, **place) as peer:
            for _ in range(2):
                for row in peer.batches(iter(peer.shard(Stream()))):
                    with torch.inference_mode():
                        model.seen = model.seen + row
                    pull(model.a, 1)
                    optimizer.step()
                    rows.append(row)
        assert len(list(DataLoader(peer.shard(Stream())))) == len(rows) / 2
        return rows, model.seen.item()

    assert in_threads(cluster, train, **WHOLE) == [([0, 2, 4, 6] * 2, 21), ([1, 3, 5] * 2, 21)]


def test_a_lazy_layer_is_refused_with_what_to_do(cluster):
    model = nn.LazyLinear(1)
    with pytest.raises(BadInput, match="pass one batch through its lazy layers"):
        attach(model, optim.SGD(model.parameters(), 0.1), job=cluster.job(), node="n0", out="out")
