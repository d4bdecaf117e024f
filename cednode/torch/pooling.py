"""The end of a run, for untrained tensors that some node has changed.

Measurements, such as BatchNorm's statistics or a teacher's weights, are averaged. A mean of indices
or of masks is neither, so all nodes take those of the first.
"""

import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from enum import StrEnum
from hashlib import blake2b
from typing import NamedTuple

import msgspec
import numpy as np
import torch

from cednode.torch.bits import dense, from_limbs, storable, to_limbs
from cednode.torch.inventory import Inventory
from cednode.torch.weights import flatten, views
from cednode.vectors import Vector

MEAN, VARIANCE = "running_mean", "running_var"
GROWTH = "the set of trained parameters"  # stands among the names, so that all hear who goes on

_HASH_BITS = 32
_BLOCKED = -1e4  # an additive mask has this or less where it blocks
_HARDLY = 2.0**-20  # the say of a node whose measurements are of another model, or of none


class _Kind(StrEnum):
    MEASURED = "measured"
    MASK = "mask"  # unless some node's is measured
    BLANK = "blank"  # all zeros or all ones, which either may be
    EXACT = "exact"
    OWN = "own"


class _Word(NamedTuple):
    """What a node declares of a tensor."""

    name: str
    form: str  # nothing can be pooled unless this is the same everywhere
    kind: _Kind


class Pool:
    def __init__(
        self,
        inventory: Inventory,
        changed: Collection[str],
        personal: Collection[str],
        dtype: torch.dtype,
        is_settled: bool,
    ) -> None:
        """`changed` may name GROWTH. A node `is_settled` once it has trained this very model."""
        self._inventory, self._dtype = inventory, dtype
        self._changed, self._personal = changed, personal
        self._say = 1.0 if is_settled else _HARDLY
        self._said: dict[str, str] = {}

    def declare(self, heard: Collection[str]) -> Iterable[str]:
        for name in {*self._changed, *_by_name(heard)} - self._said.keys():
            self._said[name] = json.dumps(self._word(name))
        return self._said.values()

    def entries(self, declared: Collection[str], is_root: bool) -> Vector:
        parts = self._parts(declared)
        weighed = [torch.tensor([self._say, is_root], device="cpu")] * bool(parts)
        for is_mean, (first, *others) in parts.values():
            weighed += [first, *(self._say * p for p in others)] if is_mean else [first * is_root]
        return flatten(weighed, self._dtype)

    def take(self, declared: Collection[str], flat: Vector) -> Sequence[str]:
        """Takes the nodes' mean of the entries. Returns the names that could not be pooled."""
        if parts := self._parts(declared):
            say, of_root = flat[:2].tolist()
            found = iter(views(flat[2:].copy(), [p for _, each in parts.values() for p in each]))
            means = {}
            for name, (is_mean, own) in parts.items():
                first, *others = (next(found).double() for _ in own)
                if is_mean:
                    means[name] = [first, *(part / say for part in others)]
                else:
                    limbs = first.numpy() * round(1 / of_root)
                    self._inventory.put(name, from_limbs(limbs, storable(self._inventory[name])))
            take_means(self._inventory, means, self._dtype)
        return [name for name, words in _by_name(declared).items() if not _are_alike(words)]

    def _word(self, name: str) -> _Word:
        if name == GROWTH:
            return _Word(name, str(name in self._changed), _Kind.BLANK)
        if (tensor := self._inventory[name]) is None:
            return _Word(name, "", _Kind.OWN)
        form = f"{storable(tensor).dtype} {list(tensor.shape)}"
        return _Word(name, form, _Kind.OWN if name in self._personal else _kind_of(name, tensor))

    def _parts(self, declared: Collection[str]) -> dict[str, tuple[bool, list[torch.Tensor]]]:
        """By name: whether it is averaged, and this node's numbers for it."""
        parts = {}
        for name, words in sorted(_by_name(declared).items()):
            if _are_alike(words) and (tensor := self._inventory[name]) is not None:
                kinds = {word.kind for word in words}
                is_mask = _Kind.MASK in kinds and _Kind.MEASURED not in kinds
                if is_mask or _Kind.EXACT in kinds:
                    limbs = to_limbs(storable(tensor)).astype(np.float32)
                    parts[name] = False, [torch.from_numpy(limbs)]
                else:
                    parts[name] = True, parts_of_mean(name, tensor)
        return parts


def is_counter(name: str) -> bool:
    return name.endswith("num_batches_tracked")


def parts_of_mean(name: str, tensor: torch.Tensor) -> list[torch.Tensor]:
    """The bits of a hash, whose mean shows whether all nodes have the same, and the moments."""
    values = dense(tensor).cpu().double()
    digest = blake2b(values.numpy().tobytes(), digest_size=_HASH_BITS // 8).digest()
    bits = torch.from_numpy(np.unpackbits(np.frombuffer(digest, np.uint8)))
    values = values.nan_to_num(0, 0, 0).clamp(-1e30, 1e30)
    return [bits, values, *[values**2] * name.endswith(MEAN)]


def take_means(
    inventory: Inventory, means: Mapping[str, Sequence[torch.Tensor]], dtype: torch.dtype
) -> None:
    """Takes the nodes' means of `parts_of_mean`."""
    for name, (bits, mean, *_) in means.items():
        if name.endswith(VARIANCE) and (twin := name.removesuffix(VARIANCE) + MEAN) in means:
            # Add how far the nodes' means are apart, unless rounding could explain that.
            _, center, squares = means[twin]
            spread = squares - center**2
            mean = mean + spread * (spread > 8 * torch.finfo(dtype).eps * squares)
        elif torch.equal(bits, bits.round()):
            continue  # all nodes have the same, which a mean might round
        own = dense(inventory[name])
        mean = (mean if own.is_floating_point() else mean.round()).to(own)
        inventory.put(name, torch.where(own.isfinite(), mean, own))


def _kind_of(name: str, tensor: torch.Tensor) -> _Kind:
    if is_counter(name):
        return _Kind.MEASURED
    if not tensor.is_floating_point() or not np.isfinite(values := storable(tensor)).all():
        return _Kind.EXACT
    zeros, ones = values == 0, values == 1
    if zeros.all() or ones.all():
        return _Kind.BLANK
    is_mask = zeros.any() and ((zeros | ones).all() or (zeros | (values <= _BLOCKED)).all())
    return _Kind.MASK if is_mask else _Kind.MEASURED


def _by_name(declared: Collection[str]) -> dict[str, list[_Word]]:
    words: dict[str, list[_Word]] = {}
    for text in declared:
        with suppress(msgspec.DecodeError):  # every node passes over it alike
            word = msgspec.json.decode(text, type=_Word)
            words.setdefault(word.name, []).append(word)
    return words


def _are_alike(words: Sequence[_Word]) -> bool:
    return len({word.form for word in words}) == 1 and all(w.kind is not _Kind.OWN for w in words)
