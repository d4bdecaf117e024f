"""The examples, beside their one-machine forms. tests/long has them killed at random."""

import difflib
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize("name", ["digits", "fashion", "characters"])
def test_an_example_differs_from_ordinary_training_in_at_most_five_lines(name):
    central, ours = (
        [line for line in (EXAMPLES / name / form).read_text().splitlines()[1:] if line]
        for form in ("central.py", "decentralized.py")
    )
    assert 0 < sum(line.startswith("+ ") for line in difflib.ndiff(central, ours)) <= 5
