"""A tensor of any type, layout and device, as bits to compare, to store and to send."""

from typing import Any
from zlib import crc32

import numpy as np
import torch
from numpy.typing import NDArray

_WORDS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
_HASHED_WHOLE = 1 << 13  # words
_COLUMNS = 1021  # a prime, so that the rows of a layer fall on other columns each


def dense(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.detach() if tensor.layout is torch.strided else tensor.detach().to_dense()


def have_same_bits(one: torch.Tensor, other: torch.Tensor) -> bool:
    is_alike = (one.shape, one.dtype, one.device) == (other.shape, other.dtype, other.device)
    return is_alike and bool(torch.equal(_words(one), _words(other)))


def fingerprint(tensor: torch.Tensor) -> int:
    """A large tensor is first summed by rows and by columns, which is fast on its own device."""
    words = _words(tensor)
    if len(words) > _HASHED_WHOLE:
        table = words[: len(words) - len(words) % _COLUMNS].view(-1, _COLUMNS)
        sums = (table.sum(axis, dtype=words.dtype) for axis in (0, 1))
        words = torch.cat([*sums, words[table.numel() :]])
    return crc32(words.cpu().numpy())


def storable(tensor: torch.Tensor) -> NDArray[Any]:
    """The same values in a type that NumPy has. Where it can be, it is the tensor's own memory."""
    values = dense(tensor).cpu()
    is_short = values.is_floating_point() and values.element_size() < 4
    array: NDArray[Any] = (values.float() if is_short else values).contiguous().numpy()
    return array


def to_limbs(array: NDArray[Any]) -> NDArray[np.uint16]:
    """Whole numbers that pass through a vector of floats, and even its mean, without a loss."""
    data = array.astype(array.dtype.newbyteorder("<")).tobytes()
    return np.frombuffer(data + bytes(len(data) % 2), "<u2")


def from_limbs(limbs: NDArray[Any], like: NDArray[Any]) -> torch.Tensor:
    data = np.rint(limbs).astype("<u2").tobytes()
    array = np.frombuffer(data, like.dtype.newbyteorder("<"), like.size)
    return torch.from_numpy(array.astype(like.dtype).reshape(like.shape))


def _words(tensor: torch.Tensor) -> torch.Tensor:
    values = dense(tensor)
    if values.is_complex():
        values = torch.view_as_real(values)
    return values.contiguous().view(-1).view(_WORDS[values.element_size()])
