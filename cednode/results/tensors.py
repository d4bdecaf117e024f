"""What a model file holds of a script under `attach`, beside x. This needs no PyTorch."""

from collections.abc import Mapping
from typing import Any

from cednode.problems.objective import Arrays

TENSORS = "tensors"  # JSON: each trained tensor's names and shape, in the order of x
BUFFER = "buffer."  # starts the name of each buffer, whose array is flat


def named_tensors(packed: Mapping[str, Any]) -> Arrays:
    """Takes a script's part of a checkpoint."""
    found = {name: array for name, array in packed.items() if name.startswith(BUFFER)}
    if TENSORS in packed:
        found[TENSORS] = packed[TENSORS].tobytes().decode()
    return found
