"""A script's data, as far as its loops must look into it."""

from collections.abc import Iterable, Iterator, Sized
from itertools import islice
from typing import Any

from torch.utils.data import Dataset, IterableDataset, Subset

from cednode.torch.optimizers import is_of_opacus
from cednode.torch.stateful import GENERATORS

_PARTS = ("sampler", "batch_sampler", "base_dataloader")  # the last in Accelerate


def shard(rows: Any, rank: int, count: int) -> Any:
    if isinstance(rows, IterableDataset):
        return (_SizedShard if isinstance(rows, Sized) else _Shard)(rows, rank, count)
    if isinstance(rows, Dataset):
        return Subset(rows, range(rank, len(rows), count))
    return rows[rank::count]


def length_of(loader: Iterable[Any]) -> int | None:
    try:
        return len(loader) if isinstance(loader, Sized) else None
    except TypeError:  # a DataLoader on a stream
        return None


def generators_of(loader: Any) -> list[Any]:
    """Those with which it shuffles. A checkpoint has their states in this order."""
    parts = _parts(loader)
    found = [getattr(part, "generator", None) for part in parts]
    found += [held for part in parts[1:] for held in getattr(part, "__dict__", {}).values()]
    return [each for each in found if isinstance(each, GENERATORS)]


def is_private(loader: Any) -> bool:
    """Whether each pass over it costs privacy."""
    return any(map(is_of_opacus, _parts(loader)))


def _parts(loader: Any) -> list[Any]:
    parts = [loader]
    for part in parts:
        held = (getattr(part, name, None) for name in _PARTS)
        parts += [each for each in held if each is not None and not any(each is p for p in parts)]
    return parts


class _Shard(IterableDataset):
    def __init__(self, rows: Any, rank: int, count: int) -> None:
        self._rows, self._rank, self._count = rows, rank, count

    def __iter__(self) -> Iterator[Any]:
        return islice(self._rows, self._rank, None, self._count)


class _SizedShard(_Shard):
    def __len__(self) -> int:
        return len(range(self._rank, len(self._rows), self._count))
