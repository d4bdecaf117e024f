"""Writes a node's model in a form that loads without pickle: NumPy's, or safetensors."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from cednode.errors import BadInput, listing
from cednode.problems.model_file import PLAIN_VERSION
from cednode.problems.objective import Arrays
from cednode.results.files import replacing
from cednode.results.tensors import TENSORS, state_in, untrained_in
from cednode.vectors import Vector

log = logging.getLogger(__name__)

SAFETENSORS = ".safetensors"


def save_model(path: Path, x: Vector, extras: Arrays, covers: list[str] | None) -> None:
    arrays: dict[str, Any] = {"format_version": PLAIN_VERSION, "x": x, **extras}
    if covers:
        arrays["covers"] = covers
    with replacing(path) as file:
        np.savez(file, **arrays)


def save_safetensors(path: Path, arrays: Arrays) -> None:
    """A script's `state_dict`, from the arrays of its model.npz."""
    if TENSORS not in arrays:
        raise BadInput(f"{path}: only a script under `attach` has a state_dict; export to .npz")
    try:
        from safetensors.numpy import save
    except ImportError:
        raise BadInput(f"{path}: this format needs `pip install safetensors`") from None
    state = {name: np.require(array, None, "C") for name, array in state_in(arrays).items()}
    with replacing(path) as file:
        file.write(save(state, metadata={"format": "pt"}))
    if base := [name for each in untrained_in(arrays) if not each.dtype for name in each.names]:
        log.warning(
            "%s leaves out the frozen base, which has not changed: %s", path, listing(base, 3)
        )
