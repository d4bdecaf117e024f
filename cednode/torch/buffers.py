"""A model's buffers: a node's own while it trains, and pooled at the end."""

from hashlib import blake2b

import numpy as np
import torch

from cednode.torch.weights import flatten, views
from cednode.vectors import Vector

_HASH_BITS = 32
_ALWAYS_COPIED = 1 << 14  # entries; a larger buffer is copied only if PyTorch saw it change
_MEAN, _VARIANCE = "running_mean", "running_var"


class Buffers:
    """Those of `state_dict`, by their names there. A module may replace one at any time."""

    def __init__(self, model: torch.nn.Module) -> None:
        stored = model.state_dict().keys()
        self._homes = {
            name: (module, key)
            for prefix, module in model.named_modules()
            for key, buffer in module.named_buffers(recurse=False)
            if (name := f"{prefix}.{key}".lstrip(".")) in stored and not buffer.is_complex()
        }
        self._statistics = [n for n, (_, key) in self._homes.items() if key in (_MEAN, _VARIANCE)]
        self._copies: dict[str, torch.Tensor] = {}
        self._copied: dict[str, tuple[int, int]] = {}
        self.copy()

    def __getitem__(self, name: str) -> torch.Tensor:
        return getattr(*self._homes[name])

    @property
    def floats(self) -> list[torch.Tensor]:
        return [self[name] for name in self._homes if self[name].is_floating_point()]

    def copy(self) -> dict[str, torch.Tensor]:
        copies = {}
        for name in self._homes:
            buffer = self[name]
            version = buffer.data_ptr(), buffer._version
            is_known = buffer.numel() > _ALWAYS_COPIED and self._copied.get(name) == version
            copies[name] = self._copies[name] if is_known else buffer.detach().clone()
            self._copied[name] = version
        self._copies = copies
        return copies

    def load(self, copies: dict[str, torch.Tensor]) -> None:
        for name in self._homes.keys() & copies.keys():
            if self[name].shape == copies[name].shape:
                self[name].detach().copy_(copies[name])
            else:
                setattr(*self._homes[name], copies[name].to(self[name].device, copy=True))
        self.copy()

    def heal(self) -> None:
        """A NaN batch has reached BatchNorm's statistics before anyone could see its gradient."""
        statistics = [self[name] for name in self._statistics]
        if (
            statistics
            and not torch.cat([each.cpu().view(-1) for each in statistics]).isfinite().all()
        ):
            for name in self._statistics:
                self[name].data.copy_(self._copies[name])

    def to_pool(self, dtype: torch.dtype) -> Vector:
        """What `take_pooled` needs the nodes' mean of."""
        return flatten([part for name in self._homes for part in self._parts(name)], dtype)

    def take_pooled(self, flat: Vector) -> None:
        parts = {name: self._parts(name) for name in self._homes}
        means = iter(views(flat.copy(), [part for each in parts.values() for part in each]))
        pooled = {name: [next(means).double() for _ in each] for name, each in parts.items()}
        for name, (bits, mean, *_) in pooled.items():
            if (
                name.endswith(_VARIANCE)
                and (twin := name.removesuffix(_VARIANCE) + _MEAN) in pooled
            ):
                # Add how far the nodes' means are apart, unless rounding could explain that.
                _, center, squares = pooled[twin]
                spread = squares - center**2
                mean = mean + spread * (spread > 8 * float(np.finfo(flat.dtype).eps) * squares)
            elif torch.equal(bits, bits.round()):
                continue  # all nodes have the same, which a mean might round
            buffer = self[name].detach()
            mean = (mean if buffer.is_floating_point() else mean.round()).to(buffer)
            buffer.copy_(torch.where(buffer.isfinite(), mean, buffer))

    def _parts(self, name: str) -> list[torch.Tensor]:
        values = self[name].detach().cpu().double()
        digest = blake2b(values.numpy().tobytes(), digest_size=_HASH_BITS // 8).digest()
        bits = torch.from_numpy(np.unpackbits(np.frombuffer(digest, np.uint8)))
        values = values.nan_to_num(0, 0, 0).clamp(-1e30, 1e30)  # as in a mask
        return [bits, values, *[values**2] * name.endswith(_MEAN)]
