"""The random generators that a script draws from without naming them."""

import random
from typing import Any

import numpy as np
import torch

States = dict[str, Any]


def states(*own: torch.Generator) -> States:
    found: States = {
        "torch": torch.get_rng_state(),
        "numpy": np.random.get_state(),  # noqa: NPY002 - the script's, not ours
        "python": random.getstate(),
        "own": [generator.get_state() for generator in own],
    }
    if torch.cuda.is_initialized():
        found["cuda"] = torch.cuda.get_rng_state()
    return found


def restore(saved: States, *own: torch.Generator) -> None:
    torch.set_rng_state(saved["torch"])
    np.random.set_state(saved["numpy"])  # noqa: NPY002
    random.setstate(saved["python"])
    for generator, state in zip(own, saved["own"], strict=False):
        generator.set_state(state)
    if "cuda" in saved and torch.cuda.is_available():
        torch.cuda.set_rng_state(saved["cuda"])
