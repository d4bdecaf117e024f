"""Inputs that once crashed a parser, and the fuzzer's seeds. The targets hold the assertions."""

from pathlib import Path

import pytest

from fuzz.targets import TARGETS, seeds

FINDINGS = sorted((Path(__file__).parent.parent / "fuzz/findings").glob("*"))


@pytest.mark.parametrize("name", TARGETS)
def test_a_target_survives_its_findings_and_its_seeds_cut_short(name):
    found = [path.read_bytes() for path in FINDINGS if path.name.startswith(f"{name}-")]
    for data in found + [seed[:end] for seed in seeds(name) for end in range(0, len(seed) + 9, 9)]:
        TARGETS[name](data)
