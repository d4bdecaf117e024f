"""Gives the gain to a move's weak directions, and leaves its strong ones about as they are.

A few directions make up most of a weight matrix's move. They are the steep ones, in which each
node's steps have already gone all the way, so a gain would overshoot there. The mean of the nodes
is worth a longer step in the others. For a matrix X of n rows, with G = XXᵀ over its mean
eigenvalue:

    Y = (G + ρ)⁻¹·X
    Δ = X + min((gain − 1)·‖X‖/‖Y‖, n + ρ)·Y

Δ is X times a positive definite matrix. It is zero only if X is, so the optimum stays where it is.
The bound gives a direction that makes up the whole move a gain of 2 at most. It is akin to the
orthogonalized steps of the Muon optimizer, but acts once a round, on what any optimizer has done.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from cednode.methods.attached.transforms.base import Shape, Transform
from cednode.vectors import Vector, length_of

_RIDGE = 0.3  # ρ; it keeps directions that have hardly moved from taking the whole gain
# Rows that are whitened together, which bounds the work for an entry. OpenBLAS multiplies tiles of
# this size in the calling thread; its own threads would spin beside the script's.
_TILE = 64
_TRUST = 0.2  # of a tensor's length; SGD's steps have no bound, and a gain would feed a spike


class Whitening(Transform):
    limits = None
    needs_rounds = False

    def reshape(self, start: Vector, end: Vector) -> Vector:
        return whitened(end, start, self.chain.shapes, self.chain.gain)


def whitened(end: Vector, start: Vector, shapes: Sequence[Shape], gain: float) -> Vector:
    """The point to which the move would have to go for `gain` times its way to be Δ."""
    if gain <= 1:
        return end
    move = end - start
    for block in _blocks(move, shapes):
        _whiten(block, gain)
    move += start
    return move


def surplus(move: Vector, weights: Vector, shapes: Sequence[Shape], gain: float) -> Vector:
    """Δ − X, cut to a share of the length of each tensor's weights."""
    extra = move.copy()
    for block in _blocks(extra, shapes):
        _whiten(block, gain)
    extra *= gain
    extra -= move
    for own, tensor in zip(_matrices(extra, shapes), _matrices(weights, shapes), strict=True):
        length, most = length_of(own), _TRUST * length_of(tensor)
        if length > most:
            own *= most / length
    return extra


def _matrices(flat: Vector, shapes: Sequence[Shape]) -> Iterator[Vector]:
    """Views. A tensor is a matrix by its first axis."""
    at = 0
    for shape in filter(math.prod, shapes):
        rows = next((length for length in shape if length > 1), 1)
        yield flat[at : (at := at + math.prod(shape))].reshape(rows, -1)


def _blocks(flat: Vector, shapes: Sequence[Shape]) -> Iterator[Vector]:
    """Views, with a matrix's shorter side as their rows."""
    for matrix in _matrices(flat, shapes):
        matrix = matrix.T if len(matrix) > matrix.shape[1] else matrix
        count = -(-len(matrix) // _TILE)
        for number in range(count):
            yield matrix[len(matrix) * number // count : len(matrix) * (number + 1) // count]


@np.errstate(all="ignore")  # on ARM with SME, every float32 product raises false flags
def _whiten(block: Vector, gain: float) -> None:
    """Replaces X by Δ/gain."""
    if (rows := len(block)) == 1:
        block *= min(gain, 2) / gain
        return
    if not 0 < (largest := max(block.max(), -block.min())) < math.inf:
        return
    count = -(-block.shape[1] // _TILE)
    padded = np.zeros((rows, count * -(-block.shape[1] // count)), block.dtype)
    np.divide(block, largest, out=padded[:, : block.shape[1]])  # or its squares might underflow
    tiles = padded.reshape(rows, count, -1).swapaxes(0, 1)
    # There, OpenBLAS 0.3.31 also keeps a NaN that it finds in this product's output.
    grams = np.zeros((count, rows, rows), block.dtype)
    gram = np.matmul(tiles, tiles.swapaxes(1, 2), out=grams).sum(0, np.float64)
    factor = _factor(gram * (rows / gram.trace()), gain).astype(block.dtype)
    product = np.empty_like(padded)
    np.matmul(factor, tiles, out=product.reshape(rows, count, -1).swapaxes(0, 1))
    # An entry that the script holds still, as with a mask, must stay where it is.
    product *= padded != 0
    np.multiply(product[:, : block.shape[1]], largest, out=block)


def _factor(gram: Vector, gain: float) -> Vector:
    rows = len(gram)
    identity = np.eye(rows)
    inverse = np.linalg.inv(gram + _RIDGE * identity)
    # ‖Y‖² is the trace of G·(G + ρ)⁻², and ‖X‖² that of G.
    shrinkage = math.sqrt((inverse.trace() - _RIDGE * np.square(inverse).sum()) / rows)
    factor: Vector = (identity + min((gain - 1) / shrinkage, rows + _RIDGE) * inverse) / gain
    return factor
