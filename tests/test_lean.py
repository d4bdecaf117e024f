"""The short state of a script's large model, and the passes that spare a copy of it."""

import numpy as np
import pytest

from cednode import kernel
from cednode.compress.selection import largest
from cednode.compress.values import ValueCode
from cednode.daemon.storage.checkpoint import (
    Checkpoint,
    Header,
    Tally,
    read_checkpoint,
    write_checkpoint,
)
from cednode.methods import Cadence
from cednode.methods.attached.anchor import Anchor
from cednode.methods.attached.edits import EditTracker
from cednode.methods.attached.lean import LeanCedEf, LeanMoves, LeanTransfers
from cednode.methods.attached.lookahead import Lookahead
from cednode.methods.attached.moves import Move
from cednode.methods.attached.pieces import Piece, spans
from cednode.methods.mixing import LazyMixer
from cednode.methods.own_steps import OwnMoves
from cednode.peer.in_rounds.ledger import Account, Ledger
from cednode.peer.in_rounds.message_log import MessageLog
from cednode.peer.plans.choice import OptimizerKind, choose
from cednode.peer.plans.timing import Timing
from cednode.vectors import LARGE, Update, blocks, difference, distance
from tests.support import make_job

SIZE = 200
PARAMETERS = {"alpha": 1.0, "beta": 0.02, "gamma": 0.5, "theta": 0.6, "eta": 0.5}


def top(vector, count=SIZE // 10):
    chosen = largest(vector, count)
    return Update(chosen, vector[chosen].astype(np.float16).astype(float))


def pieces_of(weights):
    return [Piece(where, weights[where]) for where in (slice(0, 120), slice(120, SIZE))]


def drift_in_rounds(rounds):
    """Σy over y, among three nodes with other optima and noisy gradients."""
    rng, mixer = np.random.default_rng(0), LazyMixer([1 / 3] * 2, SIZE)
    nodes = [LeanCedEf(np.zeros(SIZE, np.float32), PARAMETERS) for _ in range(3)]
    goals = rng.normal(size=(3, SIZE))
    for _ in range(rounds):
        for node, goal in zip(nodes, goals + rng.normal(size=goals.shape), strict=True):
            end = (node.x - 0.01 * (node.x - goal)).astype(np.float32)
            node.propose_move(slice(None), end, node.x, 1.0, 1.0)
        sent = [top(node.outgoing) for node in nodes]
        for rank, node in enumerate(nodes):
            node.absorb([sent[rank]], [mixer.difference(sent[rank:] + sent[:rank])])
    return np.linalg.norm(sum(node.y.astype(float) for node in nodes)) / np.linalg.norm(nodes[0].y)


def drift_at_own_pace(messages):
    """The same for two nodes whose messages always cross, and hold every entry."""
    rng = np.random.default_rng(0)
    ends = [LeanTransfers(np.zeros(SIZE, np.float32), {}, {"e": 0.5}) for _ in range(2)]
    goals = rng.normal(size=(2, SIZE))
    for _ in range(messages // 2):
        for end, goal in zip(ends, goals + rng.normal(size=goals.shape), strict=True):
            end.x -= 0.01 * (end.x - goal) + end.shares["e"]
        sent = [top(end.unsent("e"), SIZE) for end in ends]
        for end, (own, theirs) in zip(ends, (sent, sent[::-1]), strict=True):
            end.transfer("e", own, 0.05, is_own=True)
            end.transfer("e", theirs, 0.05, is_own=False)
    return np.linalg.norm(ends[0].edge_y + ends[1].edge_y) / np.linalg.norm(ends[0].edge_y)


@pytest.mark.parametrize("drift", [drift_in_rounds, drift_at_own_pace])
def test_a_dual_in_float32_drifts_only_with_the_root_of_the_rounds(drift):
    assert drift(4000) < 3 * np.finfo(np.float32).eps * 4000**0.5


@pytest.mark.skipif(not kernel.compiled, reason="needs the compiled kernel")
@pytest.mark.parametrize(("steps", "transforms"), [(1, {}), (3, {"gain": 3, "whiten": True})])
def test_the_kernel_has_the_bits_of_numpy(monkeypatch, steps, transforms):
    def run():
        rng, weights = np.random.default_rng(0), np.ones(SIZE, np.float32)
        method, cadence, pieces = LeanCedEf(weights, PARAMETERS), Cadence(steps), pieces_of(weights)
        anchor = Anchor(method, Lookahead(), cadence, 0, transforms, [(10, 12), (80,)])
        moves = LeanMoves(method, anchor, EditTracker(weights), cadence, 0.1)
        for _ in range(5):
            moves.go_on(pieces)
            for _ in range(steps):
                gradients = pieces_of(rng.standard_normal(SIZE, np.float32))
                moves.correct_gradients(gradients, [0.7, 1.3], room := moves.room_for_gradients())
                weights -= 0.01 * room
                moves.take(Move(pieces, [0.3, 0.9], 0.01))
            moves.close()
            method.absorb([top(*moves.propose())], [top(rng.normal(size=SIZE))])
        return method.arrays() | moves.arrays()

    compiled = run()
    monkeypatch.setattr(kernel, "compiled", None)
    np.testing.assert_equal(compiled, run())


@pytest.mark.parametrize("transfers", [1, 5])
@pytest.mark.parametrize("method", [{}, {"gain": 2}])
def test_a_step_at_own_pace_keeps_the_transfers_and_an_edit(transfers, method):
    weights = np.zeros(SIZE, np.float32)
    node, pieces = LeanTransfers(weights, {}, {"e": 0.5}), pieces_of(weights)
    moves = OwnMoves(node, EditTracker(weights), 0, method, [(SIZE,)])
    for _ in range(8):
        for _ in range(transfers):
            node.transfer("e", Update(np.arange(10), np.ones(10)), 0.0, is_own=False)
        moves.notice_edits(pieces)
        weights += 0.25
        moves.take(Move(pieces, [0.0, 0.0], 1.0))
    expected = 2.0 * method.get("gain", 1) + 4.0 * transfers * (np.arange(SIZE) < 10)
    np.testing.assert_equal([weights, node.x], [expected, expected])

    weights[:] = 100
    assert moves.notice_edits(pieces) > 0.5
    node.transfer("e", Update(None, np.full(SIZE, 2.0)), 0.0, is_own=False)
    moves.hold()
    assert set(node.x) == {101}


def test_a_step_at_own_pace_goes_on_from_an_adopted_model():
    weights = np.zeros(SIZE, np.float32)
    node = LeanTransfers(weights, {}, {"e": 0.5})
    moves = OwnMoves(node, EditTracker(weights), 0, {}, ())
    node.transfer("e", Update(np.arange(3), np.ones(3)), 0.0, is_own=False)
    node.set_edge("e", 7.0, 0.5)
    node.adopt("e")
    weights += 1
    moves.take(Move(pieces_of(weights), [1.0, 1.0], 1.0))
    assert set(weights) == set(node.x) == {7.5}


def test_neighbors_with_one_share_are_joined():
    ends = [(0, 2), (2, 5), (5, 6), (6, 8), (9, 10), (10, 12)]
    pieces = [Piece(slice(a, b), np.empty(b - a)) for a, b in ends]
    found = [*spans(pieces, [1, 1, 0, 2, 2, 3])]
    assert found == [(slice(0, 5), 1), (slice(6, 8), 2), (slice(9, 10), 2), (slice(10, 12), 3)]


@pytest.mark.parametrize("is_compiled", [True, False])
@pytest.mark.parametrize("levels", [0, 3, 10**6])
def test_the_largest_of_a_difference_are_found_without_it(monkeypatch, is_compiled, levels):
    if not is_compiled:
        monkeypatch.setattr(kernel, "compiled", None)
    one, other = np.random.default_rng(0).integers(0, levels + 1, (2, LARGE)).astype(np.float32)
    one[::5000] += 7
    order, lazy = np.argsort(-np.abs(one - other), kind="stable"), difference(one, other)
    monkeypatch.delattr(type(lazy), "__array__")
    for count in (1, 5000, 200_000):
        for vector in (lazy, one - other):
            assert np.array_equal(largest(vector, count), np.sort(order[:count]))
    assert distance(one, other) == pytest.approx(np.linalg.norm(one - other.astype(float)), 1e-4)


def test_values_can_be_read_in_parts():
    code, values = ValueCode("fp16"), np.random.default_rng(0).normal(size=1001)
    parts = [code.decode_part(code.encode(values), part) for part in blocks(values.size, 100)]
    assert np.array_equal(np.concatenate(parts), code.rounded(values))


def test_a_long_checkpoint_holds_its_messages_and_outlives_its_file(tmp_path, monkeypatch):
    monkeypatch.setattr("cednode.daemon.storage.checkpoint._MOST_READ", LARGE)
    draw = np.random.default_rng(0).bytes
    own, *tapes = (MessageLog(payloads=[draw(70_000), draw(16), draw(80_000)]) for _ in range(3))
    accounts = dict(zip("cb", map(Account, tapes), strict=True))
    ledger = Ledger(accounts, own=own, mean=draw(LARGE), declared=("after",))
    header = Header("a", {}, "", ledger, Tally(), model=["x"])
    write_checkpoint(tmp_path / "file", Checkpoint(header, {"x": np.arange(3.0)}))
    found = read_checkpoint(tmp_path / "file")
    write_checkpoint(tmp_path / "file", Checkpoint(header, {"x": np.zeros(3)}))
    assert found.header.ledger == ledger
    assert found.arrays["x"].tolist() == [0, 1, 2]


def test_auto_spreads_a_large_models_messages_over_steps_on_a_fast_link():
    timing = Timing(step=0.5, coding=0.06, latency=1e-4, byte=1e-9)
    job = make_job(problem=None, compression=None).attached()
    chosen = choose(job, size := 20 * LARGE, timing, OptimizerKind(True, True))
    assert chosen.cadence.local_steps > 1
    assert chosen.compression.kept(size) <= size / 8
