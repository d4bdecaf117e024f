"""A tensor that follows NumPy's protocols, so that the methods run where a script's weights are.

It offers what the methods use, and raises TypeError for all else. A result without axes comes back
as a number, and `np.asarray` fetches any other.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike, NDArray

from cednode.methods.attached.pieces import Piece, Pieces
from cednode.vectors import DEVICE_BLOCK

_TYPES = {
    np.dtype(name): getattr(torch, name)
    for name in ("bool", "uint8", "int32", "int64", "float32", "float64")
}
_NUMPY_TYPES = {kind: dtype for dtype, kind in _TYPES.items()}
_WORDS = {4: torch.int32, 8: torch.int64}

_UFUNCS: dict[np.ufunc, Callable[..., torch.Tensor]] = {
    np.add: torch.add,
    np.subtract: torch.sub,
    np.multiply: torch.mul,
    np.divide: torch.div,
    np.negative: torch.neg,
    np.absolute: torch.abs,
    np.square: torch.square,
    np.less_equal: torch.le,
    np.not_equal: torch.ne,
    np.invert: torch.bitwise_not,
    np.matmul: lambda one, other, out: one @ other if out is None else out.copy_(one @ other),
}


class DeviceArray(NDArrayOperatorsMixin):
    __slots__ = ("tensor",)

    def __init__(self, tensor: torch.Tensor) -> None:
        self.tensor = tensor

    # As an ndarray

    @property
    def dtype(self) -> np.dtype[Any]:
        return _NUMPY_TYPES[self.tensor.dtype]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.tensor.shape)

    @property
    def size(self) -> int:
        return int(self.tensor.numel())

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    @property
    def T(self) -> "DeviceArray":
        return DeviceArray(self.tensor.T)

    def __len__(self) -> int:
        return len(self.tensor)

    def __iter__(self) -> Iterator[Any]:
        return (self[row] for row in range(len(self)))

    def __getitem__(self, where: Any) -> Any:
        return _result(self.tensor[self._taken(where)])

    def __setitem__(self, where: Any, values: Any) -> None:
        if is_array := torch.is_tensor(values := self._taken(values)):
            values = values.to(self.tensor.dtype)
        if is_array and isinstance(where, slice):
            target = self.tensor[where]
            if not target.is_set_to(values):  # as at the end of `array[where] += ...`
                target.copy_(values)
        else:
            self.tensor[self._taken(where)] = values

    def copy(self) -> "DeviceArray":
        return DeviceArray(self.tensor.clone())

    def astype(self, dtype: DTypeLike, copy: bool = True) -> "DeviceArray":
        return DeviceArray(self.tensor.to(_type(dtype), copy=copy))

    def ravel(self) -> "DeviceArray":
        return self.reshape(-1)

    def reshape(self, *shape: int) -> "DeviceArray":
        return DeviceArray(self.tensor.reshape(shape))

    def swapaxes(self, one: int, other: int) -> "DeviceArray":
        return DeviceArray(self.tensor.swapaxes(one, other))

    def sum(self, axis: int | None = None, dtype: DTypeLike | None = None) -> Any:
        return _result(self.tensor.sum(axis, dtype=dtype and _type(dtype)))

    def max(self, axis: int | None = None) -> Any:
        return _result(self.tensor.amax(() if axis is None else axis))

    def min(self) -> Any:
        return self.tensor.min().item()

    def dot(self, other: Any) -> Any:
        return self.tensor.dot(self._taken(other)).item()

    # NumPy's protocols

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self.tensor.to("cpu", copy=True).numpy(), dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        operands = [self._taken(each) for each in inputs]
        if (ufunc, method) == (np.add, "at"):
            # Unlike `index_add_`, this adds repeated indices in the same order each time.
            operands[0].index_put_(operands[1:2], operands[2], accumulate=True)
            return None
        (out,), dtype = options.pop("out", [None]), options.pop("dtype", None)
        if method != "__call__" or ufunc not in _UFUNCS or options:
            return NotImplemented
        if dtype:
            operands = [t.to(_type(dtype)) if torch.is_tensor(t) else t for t in operands]
        result = _UFUNCS[ufunc](*operands, out=None if out is None else out.tensor)
        return DeviceArray(result) if out is None else out

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if (own := _FUNCTIONS.get(function)) is None:
            return NotImplemented
        return _result(own(self, *args, **options))

    # As `pieces.OnDevice`

    def has_bits_of(self, pieces: Pieces) -> bool:
        words = _WORDS[self.dtype.itemsize]
        return all(
            torch.equal(_joined(_tensors(some)).view(words), _joined(self._at(some)).view(words))
            for some in _in_blocks(pieces)
        )

    def join(self, pieces: Pieces) -> None:
        if pieces:
            torch._foreach_copy_(self._at(pieces), _tensors(pieces))

    def fill(self, pieces: Pieces) -> None:
        if pieces:
            torch._foreach_copy_(_tensors(pieces), self._at(pieces))

    def scale_and_add(self, scales: Sequence[float], pieces: Pieces) -> None:
        if pieces:
            torch._foreach_mul_(places := self._at(pieces), [*map(float, scales)])
            torch._foreach_add_(places, _tensors(pieces))

    def length_of(self, pieces: Pieces) -> float:
        return math.hypot(*torch.stack(torch._foreach_norm(_tensors(pieces))).tolist())

    def _at(self, pieces: Pieces) -> list[torch.Tensor]:
        return [self.tensor[where] for where, _ in pieces]

    def _taken(self, value: Any) -> Any:
        """As PyTorch takes it, on this device."""
        if isinstance(value, DeviceArray):
            return value.tensor
        if isinstance(value, np.ndarray):
            return torch.tensor(value, device=self.tensor.device)
        return value.item() if isinstance(value, np.generic) else value


def _type(dtype: DTypeLike) -> torch.dtype:
    return _TYPES[np.dtype(dtype)]


def _result(value: Any) -> Any:
    if not torch.is_tensor(value):
        return value
    return DeviceArray(value) if value.dim() else value.item()


def _tensors(pieces: Sequence[Any]) -> list[torch.Tensor]:
    return [entries.tensor for _, entries in pieces]


def _joined(tensors: list[torch.Tensor]) -> torch.Tensor:
    return tensors[0] if len(tensors) == 1 else torch.cat(tensors)


def _in_blocks(pieces: Pieces) -> Iterator[Pieces]:
    some: list[Piece] = []
    size = 0
    for piece in pieces:
        if (size := size + piece.entries.size) > DEVICE_BLOCK and some:
            yield some
            some, size = [], piece.entries.size
        some.append(piece)
    if some:
        yield some


def _zeros(like: DeviceArray, shape: Any, dtype: DTypeLike = float) -> torch.Tensor:
    return torch.zeros(shape, dtype=_type(dtype), device=like.tensor.device)


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.asarray: DeviceArray._taken,
    np.zeros: _zeros,
    np.zeros_like: lambda _, array: torch.zeros_like(array.tensor),
    np.empty_like: lambda _, array: torch.empty_like(array.tensor),
    np.copyto: lambda _, target, values: target.__setitem__(slice(None), values),
    np.concatenate: lambda like, arrays: torch.cat([like._taken(each) for each in arrays]),
    np.flatnonzero: lambda _, array: array.tensor.ravel().nonzero().ravel(),
    np.linalg.norm: lambda _, array: torch.linalg.vector_norm(array.tensor),
}
