import pytest

from tests.tutorials import accuracies, follow


def test_the_pytorch_tutorial_goes_as_its_page_says(cluster):
    shown, printed = follow("pytorch.md", cluster, by_the_clock=("auto",))
    assert len(accuracies(printed)) == 3
    assert len(set(accuracies(printed))) == 1
    assert accuracies(printed) == pytest.approx(accuracies(shown), abs=0.03)
