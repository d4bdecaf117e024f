"""A script's state on its way through a checkpoint."""

import random
from collections import Counter, deque

import numpy as np
import pytest
import torch

from cednode.errors import BadInput
from cednode.torch import generators
from cednode.torch.packing import filled_from, freeze, pack, unpack
from fuzz import scripts
from tests.test_fuzz_findings import FINDINGS


def test_what_state_dictionaries_hold_comes_back_as_it_was():
    plain = {
        (1, "a"): [None, True, -(2**63), 2**100, float("inf"), b"x", ["tensor"], {3}],
        "milestones": Counter({5: 2}),
        "window": deque([1.5], maxlen=3),
        "python": random.Random(1).getstate(),
        "pcg": np.random.default_rng(0).bit_generator.state,
        "scalar": np.float32(0.1),
    }
    found = unpack(pack(freeze(plain)))
    assert found == plain
    assert list(map(type, found.values())) == list(map(type, plain.values()))
    assert found["window"].maxlen == 3
    tensors = [
        torch.tensor(3.0),
        torch.randn(2, 3).T.bfloat16(),
        torch.tensor([True]),
        torch.empty(0, 2),
        np.arange(6, dtype=np.uint32).reshape(2, 3),
    ]
    torch.testing.assert_close(unpack(pack(tensors)), tensors, rtol=0, atol=0)


def test_a_function_is_not_stored_and_keeps_its_live_value():
    stored = unpack(pack({"rule": len, "rules": [abs, 2], "gone": len}))
    assert filled_from({"rule": max, "rules": [min, 0]}, stored) == {"rule": max, "rules": [min, 2]}


def test_a_damaged_state_is_refused():
    packed = pack([torch.ones(3)])
    for damaged in ({"0": packed["0"][:5]}, {"tree": packed["tree"][:-2]}):
        with pytest.raises(BadInput, match="cannot be read"):
            unpack(packed | damaged)


def test_the_fuzzers_findings_and_its_seed_cut_short_do_no_harm():
    (seed,) = scripts.seeds("script")
    found = [path.read_bytes() for path in FINDINGS if path.name.startswith("script-")]
    for data in found + [seed[:end] for end in range(len(seed) + 1)]:
        scripts.script(data)


def test_numpys_generator_is_restored_after_any_draw():
    legacy = np.random  # the one that scripts use without naming it
    for draw in [legacy.rand, lambda: None, legacy.randn, legacy.randn, lambda: legacy.seed(1)] * 2:
        draw()
        saved, before = generators.states(), legacy.get_state()
        expected = legacy.randn(3).tolist()
        generators.restore(saved)
        assert legacy.randn(3).tolist() == expected
        legacy.set_state(before)
