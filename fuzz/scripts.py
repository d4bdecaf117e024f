"""The targets that need PyTorch."""

from collections import Counter, deque
from contextlib import suppress

import numpy as np
import torch

from cednode.errors import BadInput
from cednode.torch.packing import filled_from, pack, unpack

_STATE = {
    "weights": torch.ones(2, 3),
    (1, "a"): [None, 2**100, {3}, Counter("ab"), deque([1.5], 3), len],
    "arrays": (np.float32(0.1), np.arange(3), torch.empty(0)),
}
_PACKED = pack(_STATE)


def script(data):
    """A script's state in a checkpoint."""
    with suppress(BadInput):
        filled_from(_STATE, unpack(_PACKED | {"tree": np.frombuffer(data, np.uint8)}))


def seeds(name):
    return [_PACKED["tree"].tobytes()]


TARGETS = {"script": script}
