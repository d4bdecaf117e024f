"""Reads model.npz."""

from pathlib import Path

import numpy as np

from cednode.errors import BadInput
from cednode.problems.objective import Arrays
from cednode.problems.predictor import Predictor
from cednode.problems.readers.npz import load_arrays

FORMAT_VERSION = 2  # which only a model with spare features needs
PLAIN_VERSION = 1


def load_model(path: Path) -> Arrays:
    arrays = load_arrays(path)
    x, version = arrays.get("x"), arrays.get("format_version", np.array(FORMAT_VERSION))
    if x is None or x.ndim != 1 or x.dtype.kind != "f" or version.dtype.kind != "i" or version.ndim:
        raise BadInput(f"{path}: not a cednode model, which has a vector of numbers named x")
    if version > FORMAT_VERSION:
        raise BadInput(f"{path}: the model has format {version}, which needs a newer cednode")
    if not np.isfinite(x).all():
        raise BadInput(f"{path}: the model is not finite")
    return arrays


def load_predictor(path: Path) -> Predictor:
    arrays = load_model(path)
    try:
        return Predictor.from_arrays(arrays)
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None
