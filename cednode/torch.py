"""CED-EF as a PyTorch optimizer. Install the extra `torch` to use it."""

import copy
import warnings
from collections.abc import Callable, Iterable, Iterator
from types import TracebackType
from typing import Any

import numpy as np
import torch

from cednode.errors import BadInput
from cednode.library.asynchronous import Parts, PathLike
from cednode.library.blocking import join
from cednode.methods import RULE_FOR_NETWORKS
from cednode.peer.gradients import checked_norm
from cednode.vectors import Vector


class CedEF(torch.optim.Optimizer):
    """SGD across the nodes of a job. Building it waits for them, and gives all the same weights.

    params: a module, parameters, or parameter groups. Only with a module are buffers saved.
    lr, momentum, weight_decay: as for `torch.optim.SGD`; a group may have its own.
    job, node, out: as for `cednode.join`.

    Buffers, such as BatchNorm's statistics, stay each node's own: they describe its data, and are
    never sent. A parameter that is frozen when this is built is synchronized once, and then costs
    nothing. A missing gradient counts as zero, since other nodes may well have one.
    """

    def __init__(
        self,
        params: torch.nn.Module | Iterable[Any],
        lr: float,
        momentum: float = 0.0,
        weight_decay: float = 0.0,
        *,
        job: PathLike | None = None,
        node: str | None = None,
        out: PathLike | None = None,
    ) -> None:
        if min(lr, momentum, weight_decay) < 0:
            raise ValueError("lr, momentum and weight_decay cannot be negative")
        module = params if isinstance(params, torch.nn.Module) else None
        defaults = {"lr": lr, "momentum": momentum, "weight_decay": weight_decay}
        self._has_joined = False  # the base class calls `add_param_group`
        super().__init__(module.parameters() if module is not None else params, defaults)
        groups = [[p for p in group["params"] if p.requires_grad] for group in self.param_groups]
        trained = [p for group in groups for p in group]
        self._frozen = [p for g in self.param_groups for p in g["params"] if not p.requires_grad]
        if not trained or any(p.is_complex() for p in trained + self._frozen):
            raise ValueError("CedEF needs real parameters, and at least one that is not frozen")
        wide = any(p.dtype == torch.float64 for p in trained + self._frozen)
        dtype = np.float64 if wide else np.float32
        sizes = [sum(p.numel() for p in group) for group in groups]

        self._trained = trained
        self._group_of = [number for number, group in enumerate(groups) for _ in group]
        self._gradient: Vector = np.zeros(sum(sizes), dtype)
        self._gradients = _views(self._gradient, trained)
        has_momentum = any(group["momentum"] for group in self.param_groups)
        velocity = np.zeros(sum(sizes) if has_momentum else 0, dtype)
        self._velocities = _views(velocity, trained if has_momentum else [])
        self._module = module
        self._took_gradient = self._has_final_model = False
        self._buffer_copy = np.zeros(sum(b.numel() for b in self._buffers()))
        _gather(self._buffers(), self._buffer_copy)

        start = np.empty(sum(p.numel() for p in trained + self._frozen), dtype)
        _gather(trained + self._frozen, start)
        parts = Parts(
            sizes, {"velocity": velocity, "buffers": self._buffer_copy}, rule=RULE_FOR_NETWORKS
        )
        self._member = join(start, job=job, node=node, out=out, lr=lr, parts=parts)
        self._has_joined = True
        _scatter(self._member.x, trained)
        _scatter(self._member.frozen, self._frozen)
        if self.round:
            _scatter(self._buffer_copy, self._buffers())

    @property
    def round(self) -> int:
        """The number of steps taken. After a crash, it starts at the checkpoint's."""
        return self._member.round

    @property
    def rank(self) -> int:
        return self._member.rank

    @property
    def world_size(self) -> int:
        return len(self._member.nodes)

    def steps(self, total: int, scheduler: Any = None) -> Iterator[int]:
        """`range(total)` for the training loop: it resumes after a crash, and closes at the end.

        A scheduler that is stepped once a step is advanced to the round that is resumed.
        """
        rates = [group["lr"] for group in self.param_groups]
        first = copy.deepcopy(scheduler.state_dict()) if scheduler else None
        expected, self._member.in_mid_loop = 0, True
        while self.round < total and not self._member.done:
            if scheduler and self.round != expected:  # resumed, or joined others at their round
                scheduler.load_state_dict(copy.deepcopy(first))
                for group, rate in zip(self.param_groups, rates, strict=True):
                    group["lr"] = rate
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", r".*`optimizer\.step\(\)`")
                    for _ in range(self.round):
                        scheduler.step()
            expected = self.round + 1
            yield self.round
        self.close()

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        if any(p.grad is not None and p.requires_grad for p in self._frozen):
            raise BadInput("a parameter was frozen when CedEF was built, and cannot join it later")
        rates = [float(group["lr"]) for group in self.param_groups]
        shown = None if loss is None else float(torch.as_tensor(loss).detach())
        self._took_gradient = False
        x = self._member.step_in_place(self._direction, rates, shown)
        if not self._took_gradient:  # the step was only timed, or the checkpoint already had it
            _scatter(self._buffer_copy, self._buffers())
        _scatter(x, self._trained)
        return loss

    def close(self) -> None:
        """Ends the run. All nodes must have taken the same number of steps."""
        self._member.close()
        self._take_final_model()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self._has_joined:
            raise BadInput("the nodes have agreed on the model; CedEF cannot take more parameters")
        super().add_param_group(param_group)

    def __enter__(self) -> "CedEF":
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> bool:
        is_handled = self._member.__exit__(kind, error, trace)
        if error is None or is_handled:
            self._take_final_model()
        return is_handled

    def _take_final_model(self) -> None:
        """Once only: the weights may have been changed on purpose since the run ended."""
        if self._member.averages and not self._has_final_model:
            self._has_final_model = True
            _scatter(self._member.x, self._trained)

    def _buffers(self) -> list[torch.Tensor]:
        buffers = self._module.buffers() if self._module is not None else ()
        return [buffer for buffer in buffers if not buffer.is_complex()]

    def _direction(self) -> Vector:
        """The flat gradient, with weight decay and momentum."""
        groups = [self.param_groups[number] for number in self._group_of]
        for p, group, part in zip(self._trained, groups, self._gradients, strict=True):
            if p.grad is None:
                part.zero_()
                continue
            part.copy_(p.grad.detach().to_dense())
            if group["weight_decay"]:
                part.add_(p.detach().to(part), alpha=group["weight_decay"])
        if self._velocities or self._buffer_copy.size:
            checked_norm(self._gradient)  # a bad batch must not reach what a checkpoint keeps
        _gather(self._buffers(), self._buffer_copy)
        self._took_gradient = True
        for place, velocity in enumerate(self._velocities):
            if (momentum := groups[place]["momentum"]) and self._trained[place].grad is not None:
                part = self._gradients[place]
                part.copy_(velocity.mul_(momentum).add_(part))
        return self._gradient


def _views(flat: Vector, tensors: list[torch.Tensor]) -> list[torch.Tensor]:
    """For each tensor, its part of `flat` in its own shape."""
    parts = torch.from_numpy(flat).split([t.numel() for t in tensors]) if tensors else ()
    return [part.view(tensor.shape) for tensor, part in zip(tensors, parts, strict=True)]


def _gather(tensors: list[torch.Tensor], flat: Vector) -> None:
    for tensor, part in zip(tensors, _views(flat, tensors), strict=True):
        part.copy_(tensor.detach())


def _scatter(flat: Vector, tensors: list[torch.Tensor]) -> None:
    with torch.no_grad():
        for tensor, part in zip(tensors, _views(flat, tensors), strict=True):
            tensor.copy_(part)
