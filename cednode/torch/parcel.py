"""The tensors in which some nodes' starts differ, end to end as the first node's bytes."""

import math
from collections.abc import Iterator

import numpy as np
import torch

from cednode.errors import BadInput
from cednode.peer.set_up.handout import Read
from cednode.problems.manifest import Entry
from cednode.torch.bits import dense, fingerprint
from cednode.torch.inventory import Inventory

_AT_ONCE = 1 << 20  # bytes


class TensorParcel:
    """As `cednode.library.starting.Parcel`."""

    def __init__(self, inventory: Inventory, entries: list[Entry]) -> None:
        self._inventory, at = inventory, 0
        self.places: dict[Entry, range] = {}
        for entry in entries:
            size = math.prod(entry.shape) * _type(entry).itemsize
            self.places[entry] = range(at, at := at + size)

    def lacking(self) -> list[Entry]:
        return [entry for entry in self.places if not self._has(entry)]

    def own_bytes(self, entry: Entry) -> Iterator[memoryview]:
        for part in _bytes_of(dense(self._inventory[entry.name])).split(_AT_ONCE):
            yield part.cpu().numpy().data

    def take(self, entry: Entry, read: Read) -> bool:
        values = torch.empty(entry.shape, dtype=_type(entry), device="cpu")
        place, data = self.places[entry], _bytes_of(values).numpy()
        for at in range(0, len(place), _AT_ONCE):
            part = data[at : at + _AT_ONCE]
            part[:] = np.frombuffer(read(place.start + at, len(part)), np.uint8)
        if is_sound := fingerprint(values) == entry.digest:
            self._inventory.put(entry.name, values)
        return is_sound

    def _has(self, entry: Entry) -> bool:
        """A late node may lack a cache."""
        own = self._inventory[entry.name]
        is_alike = own is not None and (own.shape, own.dtype) == (entry.shape, _type(entry))
        return is_alike and fingerprint(own) == entry.digest


def _bytes_of(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.contiguous().view(-1).view(torch.uint8)


def _type(entry: Entry) -> torch.dtype:
    if not isinstance(dtype := getattr(torch, entry.dtype, None), torch.dtype):
        raise BadInput(
            f"{entry.name!r} is {entry.dtype!r} at the first node, which PyTorch lacks here"
        )
    return dtype
