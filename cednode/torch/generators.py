"""The random generators that a script draws from without naming them."""

import ctypes
import random
from typing import Any

import numpy as np
import torch

from cednode.torch.stateful import set_state, state_of

States = dict[str, Any]

_TWISTER_BYTES = 625 * 4  # its key and its position


class _NumPy:
    """`get_state` is slow and most steps draw nothing, so it first compares the bare memory."""

    def __init__(self) -> None:
        self._last: tuple[bytes, Any] = b"", None

    def state(self) -> Any:
        bits, memory = np.random.mtrand.get_bit_generator(), b""
        if type(bits) is np.random.MT19937:
            memory = ctypes.string_at(bits.ctypes.state_address, _TWISTER_BYTES)
        seen, state = self._last
        # A spare normal number is drawn without a trace in that memory.
        if not memory or memory != seen or state[3]:
            self._last = memory, (state := np.random.get_state())  # noqa: NPY002 - the script's
        return state


_numpy = _NumPy()


def states(*own: Any) -> States:
    found: States = {
        "torch": torch.get_rng_state(),
        "numpy": _numpy.state(),
        "python": random.getstate(),
        "own": [*map(state_of, own)],
    }
    if torch.cuda.is_initialized():
        found["cuda"] = torch.cuda.get_rng_state()
    return found


def restore(saved: States, *own: Any) -> None:
    torch.set_rng_state(saved["torch"])
    np.random.set_state(saved["numpy"])  # noqa: NPY002
    random.setstate(saved["python"])
    for generator, state in zip(own, saved["own"], strict=False):
        set_state(generator, state)
    if "cuda" in saved and torch.cuda.is_available():
        torch.cuda.set_rng_state(saved["cuda"])
