"""The compiled loops against the NumPy code that they stand in for."""

import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cednode import kernel
from cednode.compress import Compression, make_compressor
from cednode.compress.indices import IndexCode
from cednode.compress.selection import largest
from cednode.dice import Dice
from cednode.errors import Malformed
from cednode.methods import METHODS
from cednode.peer.learner import Learner

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")


def both_ways(work):
    assert kernel.compiled, "there is a compiler, so installation should have built the kernel"
    compiled = work()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernel, "compiled", None)
        return compiled, work()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("size", "keep"), [(7, 2), (3001, 100), (70_003, 700)])
def test_rounds_have_the_same_bits(dtype, size, keep):
    def run():
        rng = np.random.default_rng(0)
        compressor = make_compressor(Compression("topk", keep), size)
        parameters = {"alpha": 0.37, "beta": 0.11, "gamma": 0.23, "theta": 0.9, "eta": 0.7}
        learner = Learner(
            METHODS["ced-ef"](np.zeros(size, dtype), parameters), compressor, [0.3], Dice(0)
        )
        gradients = [
            rng.standard_normal(size, dtype),
            rng.standard_normal(size),
            rng.standard_normal(2 * size, dtype)[::2],
            rng.integers(-2, 3, size),
        ]
        for round, gradient in enumerate(gradients * 3):
            own = learner.propose(round, lambda _, gradient=gradient: gradient)
            other = compressor.encode(rng.standard_normal(size), None)
            learner.absorb(round, [learner.decode(own), learner.decode(other)])
        return {name: array.tobytes() for name, array in learner.arrays().items()}

    compiled, plain = both_ways(run)
    assert compiled == plain


@pytest.mark.parametrize("place", [0, 63, 64, 50_000])
def test_selection_sees_nan_anywhere(place):
    vector = np.random.default_rng(0).standard_normal(50_001)
    vector[place] = np.nan
    assert [place in chosen for chosen in both_ways(lambda: largest(vector, 100))] == [True, True]


@given(st.integers(1, 10**8), st.integers(1, 80), st.integers(0, 999), st.integers(0, 2))
def test_indices_are_read_and_refused_alike(size, count, seed, flips):
    rng, count = np.random.default_rng(seed), min(size, count)
    code = IndexCode(size, count)
    data = bytearray(code.encode(np.sort(rng.choice(size, count, replace=False))))
    for bit in rng.integers(8 * len(data), size=flips):
        data[bit // 8] ^= 1 << bit % 8

    def read():
        try:
            return code.decode(bytes(data)).tolist()
        except Malformed as error:
            return str(error)

    compiled, plain = both_ways(read)
    assert compiled == plain


def test_the_kernel_checks_its_bounds():
    with pytest.raises(ValueError, match="do not fit"):
        kernel.compiled.add_at(np.zeros(3), np.array([3]), np.ones(1), 1.0)
    with pytest.raises(ValueError, match="do not fit"):
        kernel.compiled.propose(*np.zeros((4, 3)), np.zeros(2), 1, 1, 1)
