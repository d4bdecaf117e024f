"""The mathematics of an attached optimizer, without PyTorch."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cednode.methods import METHODS, Cadence, LocalSteps
from cednode.methods.attached.anchor import Anchor
from cednode.methods.attached.edits import EditTracker
from cednode.methods.attached.lookahead import Lookahead
from cednode.methods.attached.moves import Move, Moves
from cednode.methods.attached.pieces import Piece
from cednode.peer.learning.ending import Ending
from cednode.vectors import Update
from tests.test_kernel import both_ways

PARAMETERS = {"alpha": 0.9, "beta": 0.11, "gamma": 0.6, "theta": 0.9, "eta": 0.4}
SIZE = 20_003


def absorb_some(method, outgoing, rng):
    indices = rng.choice(SIZE, SIZE // 5, replace=False)
    sent = Update(indices, outgoing[indices].astype(np.float64))
    method.absorb([sent], [Update(indices, rng.normal(size=indices.size))])


def by_moves(dtype, steps, looks_ahead):
    rng, weights = np.random.default_rng(0), np.ones(SIZE, dtype)
    pieces = [Piece(where, weights[where]) for where in (slice(0, 7), slice(7, SIZE))]
    method = METHODS["ced-ef"](weights, PARAMETERS)
    cadence = Cadence(steps, int(looks_ahead))
    anchor = Anchor(method, Lookahead(), cadence, 0, {}, ())
    moves = Moves(method, anchor, EditTracker(weights), cadence, 0.2)
    for _ in range(4):
        for _ in range(steps):
            gradient = np.sin(weights) + rng.normal(size=SIZE).astype(dtype)
            assert not moves.notice_edits(pieces)
            moves.go_on(pieces)
            weights -= method.base_rate * gradient
            moves.take(Move(pieces, [1.0, 1.0], method.base_rate))
        moves.close()
        absorb_some(method, *moves.propose(), rng)
        if not looks_ahead:
            moves.go_on(pieces)
    gradients = [Piece(where, gradient[where]) for where in (slice(3, 7), slice(7, None))]
    moves.correct_gradients(gradients, [0.7, 1.3], corrected := weights.copy())
    return method.arrays() | {"weights": weights, "corrected": corrected}


@pytest.mark.parametrize("looks_ahead", [False, True])
@pytest.mark.parametrize("steps", [1, 3])
def test_the_moves_of_sgd_are_the_local_steps_of_a_gradient(steps, looks_ahead):
    rng, method = np.random.default_rng(0), METHODS["ced-ef"](np.ones(SIZE), PARAMETERS)
    local = LocalSteps(method, steps, looks_ahead)
    for _ in range(4):
        method.pace = 1.0
        for _ in range(steps):
            local.take(np.sin(local.point) + rng.normal(size=SIZE))
        local.close()
        absorb_some(method, *local.propose(), rng)
    found = by_moves(np.float64, steps, looks_ahead)
    for name, expected in (method.arrays() | {"weights": local.point}).items():
        np.testing.assert_allclose(found[name], expected, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("steps", "looks_ahead"), [(1, False), (3, False), (2, True)])
def test_the_kernel_has_the_same_bits(dtype, steps, looks_ahead):
    compiled, plain = both_ways(lambda: by_moves(dtype, steps, looks_ahead))
    assert all(compiled[name].tobytes() == plain[name].tobytes() for name in plain)


@given(st.lists(st.integers(0, 12), min_size=2, max_size=5), st.integers(0, 3))
def test_nodes_on_a_line_end_in_one_round_whenever_their_steps_do(rounds_with_steps, lag):
    hops = (len(rounds_with_steps) - 1) * (lag + 1)
    endings, sent = [Ending(hops, lag) for _ in rounds_with_steps], []
    while not any(ending.have_all_ended for ending in endings):
        round = len(sent)
        for ending, count in zip(endings, rounds_with_steps, strict=True):
            if round < count:
                ending.notice_move()
        sent.append([ending.write(round, None) for ending in endings])
        for rank, ending in enumerate(endings):
            ending.notice_sent(round, sent[round][rank])
            ending.read(
                round, sent[round - lag][max(0, rank - 1) : rank + 2] if round >= lag else []
            )
    last = max(rounds_with_steps)
    assert all(ending.have_all_ended for ending in endings)
    assert len(sent) == last + hops
    assert [ending.is_outrun for ending in endings] == [n < last for n in rounds_with_steps]
