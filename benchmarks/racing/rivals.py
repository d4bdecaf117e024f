"""What people use on slow links. Each takes the place of `optimizer.step()`."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

from cednode.compress.bits import pack, unpack
from cednode.compress.indices import shortest_code
from cednode.compress.selection import largest
from cednode.methods.attached.transforms.whitening import whitened

_BLOCK = 256  # of SparseLoCo's values, which share two magnitudes


class Rival:
    def __init__(self, optimizer, mesh, setting):
        self.optimizer, self.mesh, self.setting = optimizer, mesh, setting
        self.parameters = optimizer.param_groups[0]["params"]

    def step(self, count, is_last):
        self.optimizer.step()


def flat(tensors):
    return torch.cat([tensor.detach().view(-1) for tensor in tensors])


def fill(tensors, vector):
    for tensor, part in zip(tensors, vector.split([t.numel() for t in tensors]), strict=True):
        tensor.detach().view(-1).copy_(part)


class Ddp(Rival):
    """The fp16 hook, or with a `rank` PowerSGD in fp16 (Vogels, Karimireddy and Jaggi, 2019).

    It pays two collectives a step where PyTorch's hook pays three, and compresses from the start.
    """

    def __init__(self, optimizer, mesh, setting):
        super().__init__(optimizer, mesh, setting)
        rank, rng = setting["rank"], torch.Generator().manual_seed(0)
        self._matrices = [p for p in self.parameters if rank and p.dim() > 1]
        self._whole = [p for p in self.parameters if not (rank and p.dim() > 1)]
        self._errors = [torch.zeros_like(p).flatten(1) for p in self._matrices]
        self._rights = [torch.randn(e.shape[1], rank, generator=rng) for e in self._errors]

    def step(self, count, is_last):
        for p, error in zip(self._matrices, self._errors, strict=True):
            error += p.grad.flatten(1)
        lefts = [error @ right for error, right in zip(self._errors, self._rights, strict=True)]
        self._average([*lefts, *(p.grad for p in self._whole)])
        if lefts:
            lefts = [torch.linalg.qr(left).Q for left in lefts]
            rights = [error.T @ left for error, left in zip(self._errors, lefts, strict=True)]
            self._average(rights)
            for p, error, left, right in zip(
                self._matrices, self._errors, lefts, rights, strict=True
            ):
                error -= torch.matmul(left, right.T, out=p.grad.flatten(1))
            self._rights = [right / right.norm(dim=0).clamp_min(1e-20) for right in rights]
        self.optimizer.step()

    def _average(self, tensors):
        fill(tensors, self.mesh.mean(flat(tensors)))


class DiLoCo(Rival):
    """Douillard and others, 2023. With a `gain` of 1 and no `momentum`, it is FedAvg.

    With an `overlap`, the mean is applied that share of a period later, as in Streaming DiLoCo, and
    a node keeps the `own` share of what it has learned meanwhile.
    """

    def __init__(self, optimizer, mesh, setting):
        plain = {"gain": 1, "momentum": 0, "overlap": 0, "own": 0}
        super().__init__(optimizer, mesh, plain | setting)
        self._common = flat(self.parameters)
        self._velocity = torch.zeros_like(self._common)
        self._thread, self._under_way = ThreadPoolExecutor(1), None

    def step(self, count, is_last):
        self.optimizer.step()
        period = self.setting["period"]
        if self._under_way and (is_last or count == self._under_way[0]):
            (_, sent, mean), self._under_way = self._under_way, None
            self._apply(mean.result(), self.setting["own"] * (flat(self.parameters) - sent))
        if count % period and not is_last:
            return
        weights = flat(self.parameters)
        if (delay := math.ceil(self.setting["overlap"] * period)) and not is_last:
            mean = self._thread.submit(self.mesh.mean, weights - self._common)
            self._under_way = count + delay, weights, mean
        else:
            self._apply(self.mesh.mean(weights - self._common), 0)

    def _apply(self, mean, own):
        """`gain` is the outer rate over 1 − momentum, so that the two can be tuned apart."""
        momentum = self.setting["momentum"]
        self._velocity.mul_(momentum).add_(mean)
        rate = self.setting["gain"] * (1 - momentum)
        self._common.add_(mean.add_(self._velocity, alpha=momentum), alpha=rate)
        fill(self.parameters, self._common + own)


class SparseLoCo(Rival):
    """Sarfi and others, 2025: Top-k in 2 bits, with a decaying error in the place of momentum.

    It borrows cednode's compiled selection and its index code, and with `whiten` its whitening.
    """

    def __init__(self, optimizer, mesh, setting):
        super().__init__(optimizer, mesh, setting)
        self._common = flat(self.parameters).numpy()
        self._error = np.zeros_like(self._common)
        self._kept = math.ceil(setting["keep"] / 100 * self._common.size)
        self._indices = shortest_code(self._common.size, self._kept)

    @staticmethod
    def message_length(size, keep):
        kept = math.ceil(keep / 100 * size)
        return shortest_code(size, kept).length + 4 * math.ceil(kept / _BLOCK) + math.ceil(kept / 4)

    def step(self, count, is_last):
        self.optimizer.step()
        if count % self.setting["period"] and not is_last:
            return
        self._error *= 1 - self.setting["forgetting"]
        weights = flat(self.parameters).numpy()
        if self.setting.get("whiten"):
            shapes = [p.shape for p in self.parameters]
            weights = whitened(weights, self._common, shapes, self.setting["gain"])
        self._error += weights - self._common
        for rank, message in enumerate(self.mesh.gather(self._encode())):
            indices, values = self._decode(bytes(message))
            self._common[indices] += values * (self.setting["gain"] / self.mesh.nodes)
            if rank == self.mesh.rank:
                self._error[indices] -= values
        fill(self.parameters, torch.from_numpy(self._common))

    def _encode(self):
        values = self._error[indices := largest(self._error, self._kept)]
        sizes = np.pad(np.abs(values), (0, -self._kept % _BLOCK), "edge").reshape(-1, _BLOCK)
        border = sizes.mean(1)
        for _ in range(2):  # Lloyd's iteration
            is_high = sizes > border[:, None]
            levels = np.stack([(sizes * m).sum(1) / m.sum(1).clip(1) for m in (~is_high, is_high)])
            border = levels.mean(0)
        codes = is_high.ravel()[: self._kept] + 2 * (values < 0)
        return self._indices.encode(indices) + levels.astype("<f2").tobytes() + pack(codes, 2)

    def _decode(self, data):
        start, blocks = self._indices.length, math.ceil(self._kept / _BLOCK)
        levels = np.frombuffer(data, "<f2", 2 * blocks, start).astype(np.float32).reshape(2, -1)
        codes = unpack(data[start + 4 * blocks :], self._kept, 2)
        values = np.concatenate([levels, -levels])[codes, np.arange(self._kept) // _BLOCK]
        return self._indices.decode(data[:start]), values
