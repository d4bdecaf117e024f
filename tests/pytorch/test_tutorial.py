import re
import shutil

import pytest

from tests.pytorch.sites import save_tiny_model
from tests.tutorials import PAGES, accuracies, follow


def test_the_pytorch_tutorial_goes_as_its_page_says(cluster):
    shown, printed = follow("pytorch.md", cluster, by_the_clock=("auto",))
    assert len(accuracies(printed)) == 3
    assert len(set(accuracies(printed))) == 1
    assert accuracies(printed) == pytest.approx(accuracies(shown), abs=0.03)


def test_the_lora_tutorial_goes_as_its_page_says_with_a_tiny_model(cluster, monkeypatch):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    shutil.copy(PAGES.parents[1] / "examples/lora/train.py", cluster.folder)
    save_tiny_model(cluster.folder / "distilbert/distilgpt2")  # a folder goes before the hub
    _, printed = follow("lora.md", cluster, by_the_clock=("auto",))
    sums = re.findall(r"^[0-9a-f]{64}", printed, re.MULTILINE)
    assert len(sums) == 4
    assert len(set(sums)) == 1
