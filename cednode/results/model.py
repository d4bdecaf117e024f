"""Writes a node's model in a form that NumPy loads without pickle."""

from pathlib import Path
from typing import Any

import numpy as np

from cednode.problems.model_file import PLAIN_VERSION
from cednode.problems.objective import Arrays
from cednode.results.files import replacing
from cednode.vectors import Vector


def save_model(path: Path, x: Vector, extras: Arrays, covers: list[str] | None) -> None:
    arrays: dict[str, Any] = {"format_version": PLAIN_VERSION, "x": x, **extras}
    if covers:
        arrays["covers"] = covers
    with replacing(path) as file:
        np.savez(file, **arrays)
