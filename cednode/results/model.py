"""model.npz: a node's parameters, in a form that NumPy loads without pickle."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
from numpy.typing import NDArray

from cednode.errors import BadInput
from cednode.results.files import replacing
from cednode.vectors import Vector

FORMAT_VERSION = 1


def save_model(path: Path, x: Vector, extras: Mapping[str, NDArray[Any]]) -> None:
    arrays: dict[str, Any] = {"format_version": FORMAT_VERSION, "x": x, **extras}
    with replacing(path) as file:
        np.savez(file, **arrays)


def load_model(path: Path) -> dict[str, NDArray[Any]]:
    try:
        with np.load(path) as arrays:
            return dict(arrays)
    except (OSError, ValueError, BadZipFile) as error:
        raise BadInput(f"{path}: cannot be read as a model: {error}") from None
