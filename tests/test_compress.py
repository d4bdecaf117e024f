from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cednode.compress import COMPRESSORS, VALUE_TYPES, Compression, make_compressor
from cednode.compress.indices import IndexCode
from cednode.compress.selection import largest
from cednode.compress.values import ValueCode
from cednode.errors import Diverged, Malformed

every_kind = pytest.mark.parametrize("kind", COMPRESSORS)


@st.composite
def vectors(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    size = draw(st.integers(1, 300))
    shapes = [
        rng.standard_normal(size),
        rng.standard_cauchy(size),
        rng.integers(-2, 3, size).astype(float),
        np.eye(size)[0],
        np.ones(size),
        np.zeros(size),
    ]
    return draw(st.sampled_from(shapes)) * 10.0 ** draw(st.integers(-20, 20))


def compress(compressor, vector, rng):
    payload = compressor.encode(vector, lambda: rng)
    assert len(payload) == compressor.payload_bytes
    return compressor.decode(payload).dense(vector.size)


@every_kind
@given(vectors(), st.integers(1, 80), st.sampled_from(list(VALUE_TYPES)), st.integers(1, 40))
def test_assumption_4_holds_with_the_stated_delta(kind, vector, keep, values, levels):
    compressor = make_compressor(Compression(kind, keep, values, levels), vector.size)
    rng = np.random.default_rng(0)
    draws = 60 if kind in ("randk", "qsgd") else 1
    errors = [np.square(compress(compressor, vector, rng) - vector).sum() for _ in range(draws)]
    # Room for fp16, and for a mean of few draws of an error that is at most about ‖v‖².
    slack = 1e-6 + (3 * np.sqrt(compressor.delta / draws) if draws > 1 else 0)
    assert 0 < compressor.delta <= 1
    assert np.mean(errors) <= (1 - compressor.delta + slack) * (vector @ vector)


@pytest.mark.parametrize("kind", ["randk", "qsgd"])
def test_random_compressors_are_delta_times_unbiased(kind):
    rng = np.random.default_rng(0)
    vector = rng.standard_normal(8)
    compressor = make_compressor(Compression(kind, keep=2, levels=1), 8)
    mean = np.mean([compress(compressor, vector, rng) for _ in range(4000)], axis=0)
    np.testing.assert_allclose(mean / compressor.delta, vector, atol=0.12)


@every_kind
@given(st.integers(1, 10**7), st.floats(0, 1))
def test_a_payload_is_at_most_the_papers_count_plus_16_bytes(kind, size, share):
    compressor = make_compressor(Compression(kind, max(1, round(size**share))), size)
    assert 8 * compressor.payload_bytes <= compressor.paper_bits + 8 * 16


def test_the_papers_bit_counts():
    assert make_compressor(Compression("topk", 5), 124).paper_bits == 5 * (16 + 7)
    assert make_compressor(Compression("topk", 2), 16).paper_bits == 2 * (16 + 4)
    assert make_compressor(Compression("topk", 124), 124).paper_bits == 16 * 124
    assert make_compressor(Compression("none"), 124).paper_bits == 16 * 124


def test_a_kept_entry_takes_under_26_bits_at_a_million_parameters():
    compressor = make_compressor(Compression("topk", Fraction(1, 100)), 10**6)
    payload = compressor.encode(np.random.default_rng(0).standard_normal(10**6), None)
    assert len(compressor.decode(payload).indices) == 10**4
    assert 8 * len(payload) / 10**4 < 26


@pytest.mark.parametrize("size", [7, 500, 40_000, 300_000])
@pytest.mark.parametrize("shape", ["normal", "ties", "mostly zero", "ramp", "periodic", "zero"])
def test_top_k_is_exact_and_breaks_ties_by_index(size, shape):
    rng = np.random.default_rng(1)
    vector = {
        "normal": rng.standard_normal(size),
        "ties": rng.integers(-3, 4, size).astype(float),
        "mostly zero": rng.standard_normal(size) * (rng.random(size) < 0.002),
        "ramp": np.arange(size, dtype=np.float32),
        "periodic": np.where(np.arange(size) % 37 == 0, 2.0, 1.0) + rng.random(size),
        "zero": np.zeros(size),
    }[shape]
    order = np.argsort(-np.abs(vector), kind="stable")
    for count in {1, size // 100 + 1, size // 5, size - 1}:
        np.testing.assert_array_equal(largest(vector, count), np.sort(order[:count]))


@given(st.integers(1, 10**8), st.integers(1, 200), st.integers(0, 99))
def test_both_index_coders_write_and_read_one_format(size, count, seed):
    count = min(count, size)
    indices = np.sort(np.random.default_rng(seed).choice(size, count, replace=False))
    indices[-1] = size - 1
    code = IndexCode(size, count)
    data = code._encode_few(indices)
    assert data == code._encode_many(indices)
    assert code._decode_few(data).tolist() == code._decode_many(data).tolist() == indices.tolist()


@pytest.mark.parametrize("count", [4, 100])
def test_bad_indices_are_malformed(count):
    code, good = IndexCode(1001, count), np.arange(count) * 5
    with pytest.raises(Malformed, match="repeated"):
        code.decode(code.encode(np.r_[0, good[:-1]]))
    with pytest.raises(Malformed, match="1002 is out of range"):
        code.decode(code.encode(np.r_[good[:-1], 1002]))
    with pytest.raises(Malformed, match="0 indices"):
        code.decode(bytes(code.length))


@pytest.mark.parametrize("name", VALUE_TYPES)
@given(vectors())
def test_few_and_many_values_round_alike(name, vector):
    code, few = ValueCode(name), vector[:20]
    many = np.tile(few, 40)
    assert code.encode(many).startswith(code.encode(few))
    decoded = code.decode(code.encode(few), len(few))
    assert decoded.tobytes() == code.decode(code.encode(many), len(many))[: len(few)].tobytes()
    assert np.abs(decoded - few).max() <= 2**-11 * np.abs(few).max()


@pytest.mark.parametrize("count", [3, 100])
@pytest.mark.parametrize(("exponent", "value"), [(0, np.nan), (0, np.inf), (0, -6e4), (101, 1)])
def test_bad_values_are_malformed(count, exponent, value):
    data = np.int16(exponent).tobytes() + np.r_[np.ones(count - 1), value].astype("<f2").tobytes()
    with pytest.raises(Malformed):
        ValueCode("fp16").decode(data, count)


@every_kind
@pytest.mark.parametrize("size", [10, 200, 50_000])
@pytest.mark.parametrize("poison", [np.nan, np.inf, -1e200])
def test_nothing_non_finite_is_sent(kind, size, poison):
    rng = np.random.default_rng(0)
    vector = rng.standard_normal(size)
    vector[7] = poison
    with pytest.raises(Diverged):
        make_compressor(Compression(kind), size).encode(vector, lambda: rng)
