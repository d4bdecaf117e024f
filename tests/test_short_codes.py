"""Values of 2, 4 and 8 bits, short indices, and signs in blocks."""

import math
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cednode.compress import COMPRESSORS, Compression, make_compressor
from cednode.compress.indices import IndexCode, shortest_code
from cednode.compress.levels import LEVEL_BITS, LevelCode
from cednode.errors import Diverged, Malformed
from cednode.results.summary import Overview
from tests import test_kernel
from tests.support import make_job
from tests.test_compress import compress, vectors
from tests.test_kernel import assert_alike

each_width = pytest.mark.parametrize("name", LEVEL_BITS)
with_kernel = test_kernel.pytestmark


@each_width
@pytest.mark.parametrize("kind", ["topk", "none", "sign"])
@given(vectors(), st.integers(1, 300), st.integers(1, 200))
def test_the_stated_delta_holds(name, kind, vector, keep, block):
    compressor = make_compressor(Compression(kind, keep, name, block=block), vector.size)
    error = np.square(compress(compressor, vector, None) - vector).sum()
    assert error <= (1 - compressor.delta + 1e-9) * (vector @ vector)


@each_width
@given(vectors())
def test_the_fast_path_rounds_as_the_bytes_do(name, vector):
    code = LevelCode(name)
    decoded = code.decode(code.encode(vector), vector.size)
    np.testing.assert_array_equal(code.rounded(np.array([vector, -vector])), [decoded, -decoded])


@pytest.mark.parametrize(
    ("name", "loss", "bits"), [("2bit", 0.015, 7.3), ("4bit", 0.002, 9.3), ("8bit", 1e-5, 13.3)]
)
def test_the_largest_tenth_is_rounded_finely(name, loss, bits):
    vector = np.random.default_rng(0).standard_normal(100_000)
    exact, short = (make_compressor(Compression(values=v), vector.size) for v in ("fp64", name))
    kept = compress(exact, vector, None)
    assert np.square(compress(short, vector, None) - kept).sum() < loss * (kept @ kept)
    assert 8 * short.payload_bytes / 10_000 < bits
    assert short.paper_bits == 10_000 * (LEVEL_BITS[name] + 17)


def test_two_bits_give_the_means_of_the_larger_and_the_smaller_magnitudes():
    code = LevelCode("2bit")
    data = code.encode(np.array([1.0, -7, 2, 8, -3, 7.5, 0]))
    assert data == bytes([0x3C, 0x80, 204, 0b01_00_11_00, 0b00_01_10])
    assert code.decode(data, 7) == pytest.approx([1.5, -7.5, 1.5, 7.5, -1.5, 7.5, 1.5])


@each_width
@pytest.mark.parametrize("kind", COMPRESSORS)
@pytest.mark.parametrize("poison", [np.nan, np.inf, -1e200])
def test_nothing_non_finite_is_sent(name, kind, poison):
    rng = np.random.default_rng(0)
    vector = np.insert(rng.standard_normal(600), 300, poison)
    with pytest.raises(Diverged):
        make_compressor(Compression(kind, values=name, block=8), 601).encode(vector, lambda: rng)


@each_width
def test_a_top_level_out_of_range_is_malformed(name):
    with pytest.raises(Malformed):
        LevelCode(name).decode(b"\xe0\xff\0\1\1", 2)


@with_kernel
@each_width
@given(test_kernel.vectors(), st.sampled_from([1, 13]))
def test_the_kernel_writes_levels_alike(name, vector, repeats):
    assert_alike(partial(LevelCode(name).encode, np.repeat(vector, repeats)))


@with_kernel
@pytest.mark.parametrize(("name", "ratios"), [("2bit", 230), ("4bit", 250), ("8bit", 250)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_kernel_writes_every_ratio_alike(name, ratios, dtype):
    rng, spreads = np.random.default_rng(0), np.linspace(0, 9, 3000)[:, None]
    values = (np.exp(-spreads * rng.random((3000, 256))) * rng.choice([-3, 3], 256)).astype(dtype)
    assert len(set(LevelCode(name).encode(values.ravel())[2:9000:3])) > ratios
    assert_alike(partial(LevelCode(name).encode, values.ravel()))


@with_kernel
@each_width
@given(st.integers(1, 600), st.integers(0, 999))
def test_the_kernel_reads_any_bytes_alike(name, count, seed):
    code = LevelCode(name)
    assert_alike(partial(code.decode, np.random.default_rng(seed).bytes(code.length(count)), count))


@pytest.mark.parametrize("percent", [0.1, 1, 5, 10, 20, 25, 33, 40, 50, 60, 75, 90, 99])
def test_indices_take_at_most_11_percent_more_than_their_entropy(percent):
    size, count = 100_000, round(1000 * percent)
    assert 8 * shortest_code(size, count).length < 1.11 * math.log2(math.comb(size, count))


@given(st.integers(2, 400), st.floats(0, 1), st.integers(0, 999))
def test_short_indices_come_back(size, share, seed):
    count = 1 + round(share * (size - 2))
    indices = np.sort(np.random.default_rng(seed).choice(size, count, replace=False))
    code = shortest_code(size, count)
    assert len(data := code.encode(indices)) == code.length <= IndexCode(size, count).length
    assert code.decode(data).tolist() == indices.tolist()


@with_kernel
@given(st.integers(2, 400), st.floats(0, 1), st.integers(0, 999), st.integers(0, 2))
def test_the_kernel_codes_and_refuses_short_indices_alike(size, share, seed, flips):
    rng = np.random.default_rng(seed)
    compressor = make_compressor(Compression(keep=1 + round(share * (size - 2))), size)
    assert_alike(encode := partial(compressor.encode, rng.standard_normal(size), None))
    data = bytearray(encode())
    for bit in rng.integers(16 + 16 * compressor.kept, 8 * len(data), size=flips):
        data[bit // 8] ^= 1 << bit % 8
    assert_alike(lambda: compressor.decode(bytes(data)).dense(size))


def test_each_block_of_signs_has_its_own_scale():
    compressor = make_compressor(Compression("sign", block=2), 5)
    assert compress(compressor, np.array([1, -3, 64, 192, -0.5]), None).tolist() == [
        *(2, -2, 128, 128, -0.5)
    ]


@pytest.mark.parametrize(
    ("method", "block"), [({}, 64), ({"rule": "safe"}, 300), ({"lr": 0.01}, 64)]
)
def test_signs_have_blocks_unless_the_parameters_are_meant_for_one_scale(method, block):
    problem = {"kind": "least-squares", "synthetic": {"rows": 10, "features": 300}}
    overview = Overview(make_job(problem=problem, method=method, compression="sign"))
    assert overview.agents[0].learner.compressor.block == block
