"""Where a node's state lies: on the host, or on the GPU that has all the trained weights."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import cast

import numpy as np
import torch

from cednode.errors import BadInput
from cednode.torch.device_array import DeviceArray
from cednode.vectors import Vector

KINDS = {"cuda"}  # of devices that may hold the state. It needs float64, which MPS lacks.
_DEVICE_BYTES = 80  # for each trained parameter, so that the state takes at most half


class Home:
    """The host, where the state is in NumPy's arrays."""

    device = torch.device("cpu")

    def place(self, vector: Vector) -> Vector:
        return np.asarray(vector)

    def vector(self, tensor: torch.Tensor) -> Vector:
        """The memory of a tensor that is here."""
        vector: Vector = tensor.numpy()
        return vector

    def holds(self, tensor: torch.Tensor) -> bool:
        return bool(tensor.is_cpu)

    def can_add(self, dtype: torch.dtype, to: torch.dtype) -> bool:
        return dtype is to

    @property
    def is_current(self) -> bool:
        """Whether this thread's work here is in order with that of the node's other threads."""
        return True


class Device(Home):
    def __init__(self, device: torch.device) -> None:
        self.device = device

    def place(self, vector: Vector) -> Vector:
        return self.vector(torch.tensor(vector, device=self.device))

    def vector(self, tensor: torch.Tensor) -> Vector:
        return cast(Vector, DeviceArray(tensor))

    def holds(self, tensor: torch.Tensor) -> bool:
        return bool(tensor.device == self.device)

    def can_add(self, dtype: torch.dtype, to: torch.dtype) -> bool:
        return True

    @property
    def is_current(self) -> bool:
        if self.device.type != "cuda":
            return True
        return bool(
            torch.cuda.current_stream(self.device) == torch.cuda.default_stream(self.device)
        )


HOST = Home()


def home_for(trained: Sequence[torch.Tensor]) -> Home:
    if (wish := os.environ.get("CEDNODE_STATE", "")) not in ("", "host"):
        raise BadInput(f"CEDNODE_STATE is {wish!r}; set it to `host`, or leave it out")
    device, *others = {tensor.device for tensor in trained} or {HOST.device}
    if wish or others or device.type not in KINDS:
        return HOST
    # By what it has and not by what is free, so that a node resumes where it began.
    if device.type == "cuda":
        most = torch.cuda.get_device_properties(device).total_memory / _DEVICE_BYTES
        if sum(tensor.numel() for tensor in trained) > most:
            return HOST
    return Device(device)


def home_of(vector: Vector) -> Home:
    return HOST if isinstance(vector, np.ndarray) else Device(tensor_of(vector).device)


def tensor_of(vector: Vector) -> torch.Tensor:
    """The same memory."""
    if isinstance(vector, np.ndarray):
        return torch.from_numpy(vector)
    return cast(DeviceArray, vector).tensor


@contextmanager
def on_default_stream(device: torch.device) -> Iterator[None]:
    """After all that is queued on the current one, and before all that follows there."""
    own, default = torch.cuda.current_stream(device), torch.cuda.default_stream(device)
    default.wait_stream(own)
    try:
        with torch.cuda.stream(default):
            yield
    finally:
        own.wait_stream(default)
