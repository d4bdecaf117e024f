import pytest

from tests.tutorials import accuracies, follow


def test_the_csv_tutorial_goes_as_its_page_says(cluster):
    shown, printed = follow("csv.md", cluster)
    assert len(accuracies(shown)) == 3
    assert accuracies(printed) == pytest.approx(accuracies(shown), abs=0.01)
