"""The compiled loops against the NumPy code that they stand in for."""

import shutil
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cednode import kernel
from cednode.compress import Compression, make_compressor
from cednode.compress.indices import IndexCode
from cednode.compress.selection import largest
from cednode.compress.values import ValueCode
from cednode.errors import Diverged, Malformed
from cednode.methods import METHODS, Cadence
from cednode.methods.attached import pieces
from cednode.peer.learning.learner import Learner
from cednode.peer.streams import framing
from cednode.peer.streams.frames import Message
from cednode.problems.losses import Logistic, Saturating
from cednode.rngs import Rngs
from cednode.vectors import norm

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")


def both_ways(work):
    assert kernel.compiled, "there is a compiler, so installation should have built the kernel"
    compiled = work()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernel, "compiled", None)
        return compiled, work()


@pytest.mark.parametrize("steps", [1, 3])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("size", "keep"), [(7, 2), (3001, 100), (70_003, 700)])
def test_rounds_have_the_same_bits(dtype, size, keep, steps):
    def run():
        rng = np.random.default_rng(0)
        compressor = make_compressor(Compression("topk", keep), size)
        parameters = {"alpha": 0.37, "beta": 0.11, "gamma": 0.23, "theta": 0.9, "eta": 0.7}
        method = METHODS["ced-ef"](np.zeros(size, dtype), parameters)
        learner = Learner(method, compressor, [0.3], Rngs(0), cadence=Cadence(steps))
        gradients = [
            rng.standard_normal(size, dtype),
            rng.standard_normal(size),
            rng.standard_normal(2 * size, dtype)[::2],
            rng.integers(-2, 3, size),
        ]
        for round, gradient in enumerate(gradients * 3):
            for _ in range(steps if learner.local else 0):
                learner.take_step(round, lambda _, gradient=gradient: gradient)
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


@pytest.mark.parametrize("name", ["have_bits_of", "join_into", "fill_from"])
@pytest.mark.parametrize(
    "piece",
    [
        (slice(2, 5), np.zeros(3)),
        (slice(0, 2), np.zeros(3)),
        (slice(0, 4, 2), np.zeros(2)),
        (slice(0, 2), np.zeros(2, np.float32)),
        (slice(0, 2), np.zeros(4)[::2]),
        (0, np.zeros(4)),
        np.zeros(4),
    ],
)
def test_a_piece_must_fit_its_place(name, piece):
    with pytest.raises(ValueError, match="do not fit"):
        getattr(kernel.compiled, name)([piece], np.zeros(4))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_pieces_are_compared_copied_and_measured_alike(dtype):
    def work():
        flat = np.random.default_rng(0).standard_normal(70_100, dtype)
        places = slice(0, 0), slice(0, 33), slice(33, 70_100)
        parts = [pieces.Piece(where, np.empty_like(flat[where])) for where in places]
        pieces.fill_from(parts, flat)
        assert pieces.have_bits_of(parts, flat)
        assert pieces.length_of(parts) == pytest.approx(np.linalg.norm(flat), 1e-5)
        parts[1].entries[-1], flat[32] = -0.0, 0.0
        assert not pieces.have_bits_of(parts, flat)
        pieces.join_into(parts, joined := np.empty_like(flat))
        return joined

    assert_alike(work)


@given(st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=40), st.floats(0, 10))
def test_a_logistic_gradient_is_the_same_both_ways(numbers, factor):
    def work():
        gradient = Logistic().slopes(np.array(numbers), np.arange(len(numbers)) % 2)
        Saturating().add_slopes(gradient, np.cbrt(numbers), factor)
        return gradient

    assert_alike(work)


def test_an_array_that_names_the_machines_byte_order_is_taken():
    named = np.ones(3, np.dtype(np.float32).newbyteorder("<"))
    unaligned = np.frombuffer(bytearray(13), np.float32, offset=1)
    assert kernel.compiled.combine(np.empty(3, np.float32), 2.0, named)
    assert not kernel.compiled.combine(unaligned, 2.0, named)
    pieces.fill_from([pieces.Piece(slice(None), unaligned)], named)
    assert unaligned.tolist() == [1, 1, 1]


def outcome(work):
    """Its bytes or its error, so that signs of zero and NaNs are compared too."""
    try:
        result = work()
    except (Malformed, Diverged) as error:
        return str(error)
    return result if isinstance(result, bytes) else result.tobytes()


def assert_alike(work):
    compiled, plain = both_ways(lambda: outcome(work))
    assert compiled == plain


@st.composite
def vectors(draw):
    """With ties, zeros of both signs, subnormals, and sometimes a value that cannot be sent."""
    width, finite = draw(st.sampled_from([32, 64])), draw(st.booleans())
    bounds = {"min_value": -(2.0**99), "max_value": 2.0**99} if finite else {}
    numbers = st.floats(width=width, **bounds) | st.integers(-2, 2).map(float)
    return np.array(draw(st.lists(numbers, min_size=1, max_size=50)), f"float{width}")


@given(vectors(), st.integers(1, 50))
def test_the_same_entries_are_chosen(vector, count):
    assert_alike(lambda: largest(vector, min(count, len(vector))))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("distinct", [1, 3, 10**9])
def test_the_same_entries_are_chosen_among_many_ties(dtype, distinct):
    vector = np.random.default_rng(0).integers(-distinct // 2, distinct, 70_001).astype(dtype)
    for count in (1, 700, 40_000):
        assert_alike(lambda count=count: largest(vector, count))


@given(vectors())
def test_values_are_written_alike(vector):
    assert_alike(lambda: ValueCode("fp16").encode(vector))


@pytest.mark.parametrize("exponent", [-1000, -880, -20, 0, 85])
def test_every_tie_between_two_halves_is_rounded_alike(exponent):
    halves = np.arange(0x7800, dtype=np.uint16).view(np.float16).astype(np.float64)
    ties = (halves[1:] + halves[:-1]) / 2
    near = np.concatenate([halves, ties, np.nextafter(ties, 0), np.nextafter(ties, np.inf)])
    values = np.ldexp(np.concatenate([near, -near]), exponent)
    assert kernel.compiled.write_halves(values) or exponent == -1000
    assert_alike(lambda: ValueCode("fp16").encode(values))


@pytest.mark.parametrize("exponent", [-32768, -1060, -901, -900, 0, 100, 101])
def test_every_half_is_read_or_refused_alike(exponent):
    code, scale = ValueCode("fp16"), exponent.to_bytes(2, "little", signed=True)
    valid = [*range(0x7801), *range(0x8000, 0xF801)]
    for halves in (valid, [0, 0x7801], [0xFC00], [0x7E00], [0x7C01] * 40):
        data = scale + np.array(halves, "<u2").tobytes()
        assert_alike(partial(code.decode, data, len(halves)))


@given(st.integers(1, 2**31), st.integers(1, 80), st.integers(0, 999))
def test_indices_are_written_alike(size, count, seed):
    count = min(size, count)
    indices = np.sort(np.random.default_rng(seed).choice(size, count, replace=False))
    assert_alike(lambda: IndexCode(size, count).encode(indices))


@pytest.mark.parametrize("dtype", ["<f2", ">f8", "<i8", "<f8"])
@pytest.mark.parametrize("size", [50, 40_000])
def test_other_types_and_layouts_are_left_to_numpy(dtype, size):
    vector = np.random.default_rng(0).integers(-999, 999, 2 * size).astype(dtype)
    compressor = make_compressor(Compression("topk", 5), size)
    for view in (vector[::2], vector[:size]):
        assert_alike(partial(compressor.encode, view, None))


def test_the_build_of_another_version_is_not_used():
    code = "import sys, types; sys.modules['cednode.kernel.loops'] = types.ModuleType('old')\n"
    code += "from cednode import kernel; print(kernel.compiled)"
    assert subprocess.check_output([sys.executable, "-c", code]) == b"None\n"


@given(st.integers(0, 2**64 - 1), st.binary(max_size=300))
def test_a_message_has_the_bytes_that_protobuf_gives_it(round, payload):
    message = Message(round, payload)
    compiled, plain = both_ways(partial(framing.to_bytes, message))
    assert compiled == plain
    assert framing.parse(plain) == message


@given(st.integers(1, 2**40), st.binary(min_size=1, max_size=200), st.data())
def test_a_damaged_frame_is_read_as_protobuf_reads_it(round, payload, data):
    frame = bytearray(framing.to_bytes(Message(round, payload)))
    frame[data.draw(st.integers(0, 6))] = data.draw(st.integers(0, 255))
    frame = bytes(frame[: len(frame) - data.draw(st.integers(0, 2))])

    def read():
        try:
            return framing.parse(frame)
        except Malformed:
            return None

    compiled, plain = both_ways(read)
    assert compiled == plain


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int8])
@pytest.mark.parametrize("size", [4, 4096])
def test_a_norm_is_the_same_both_ways(dtype, size):
    assert both_ways(partial(norm, np.full(size, 100, dtype))) == (100 * size**0.5,) * 2
