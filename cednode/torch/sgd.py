"""CED-EF as a PyTorch optimizer, in place of SGD."""

import copy
import logging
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
from cednode.methods.attached.pieces import have_bits_of
from cednode.peer.learning.health import checked_norm
from cednode.torch.inventory import Inventory
from cednode.torch.weights import Weights, as_number, flat_type, flatten, gather, scatter, views
from cednode.vectors import Vector

log = logging.getLogger(__name__)

_MOST_IDLE_TURNS = 400


class CedEF(torch.optim.Optimizer):
    """SGD across the nodes of a job. Building it waits for them, and gives all the same weights.

    params: a module, parameters, or parameter groups. Only with a module are buffers saved.
    lr, momentum, weight_decay: as for `torch.optim.SGD`; a group may have its own.
    job, node, out: as for `cednode.join`.

    Buffers, such as BatchNorm's statistics, stay each node's own: they describe its data, and are
    never sent. A parameter that is frozen when this is built is synchronized once, and then costs
    nothing. A missing gradient counts as zero, since other nodes may well have one.
    """

    # A GradScaler then calls `step` even after an overflow, so the nodes' steps stay in line.
    _step_supports_amp_scaling = True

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
        dtype = flat_type(trained + self._frozen)
        start = flatten(trained + self._frozen, dtype)
        sizes = [sum(p.numel() for p in group) for group in groups]

        self._trained = trained
        self._group_of = [number for number, group in enumerate(groups) for _ in group]
        self._gradient: Vector = np.zeros(sum(sizes), start.dtype)
        self._gradients = views(self._gradient, trained)
        velocity = np.zeros(sum(sizes), start.dtype)  # a scheduler may bring momentum at any time
        self._velocities = views(velocity, trained)
        self._weights = Weights(trained, dtype)
        self._left = np.empty_like(velocity)  # the weights after the last step
        self._is_in_steps = self._has_stepped = False
        self._module = module
        self._took_gradient = self._has_final_model = False
        self._buffer_copy = np.zeros(sum(b.numel() for b in self._buffers()))
        gather(self._buffers(), self._buffer_copy)

        names = Inventory(module).names if module is not None else {}
        tensors = [(names.get(p, "a parameter"), (*p.shape,)) for p in trained + self._frozen]
        kept = {"velocity": velocity, "buffers": self._buffer_copy}
        parts = Parts(sizes, kept, RULE_FOR_NETWORKS, tensors)
        self._member = join(start, job=job, node=node, out=out, lr=lr, parts=parts)
        self._has_joined = True
        self._set_weights(self._member.x)
        self._show_momentum()
        scatter(self._member.frozen, self._frozen)
        if self.round:
            scatter(self._buffer_copy, self._buffers())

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
        expected, idle_turns = 0, 0
        self._is_in_steps = self._member.in_mid_loop = True
        while self.round < total and not self._member.done:
            idle_turns = idle_turns + 1 if self.round == expected - 1 else 0
            if idle_turns == _MOST_IDLE_TURNS:
                raise BadInput(
                    f"the loop has had {idle_turns} turns with no optimizer.step(), and steps() "
                    "moves on only with one. To accumulate gradients, use an inner loop"
                )
            self._member.show_progress(self.round / total)
            if scheduler and self.round != expected:  # resumed, or moved to the others' round
                if not 0 < expected < self.round:
                    scheduler.load_state_dict(copy.deepcopy(first))
                    for group, rate in zip(self.param_groups, rates, strict=True):
                        group["lr"] = rate
                    expected = 0
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", r".*`optimizer\.step\(\)`")
                    for _ in range(self.round - expected):
                        scheduler.step()
            expected = self.round + 1
            yield self.round
        self.close()

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        if any(p.grad is not None and p.requires_grad for p in self._frozen):
            raise BadInput("a parameter was frozen when CedEF was built, and cannot join it later")
        self._refuse_edits()
        if self._drops_step():
            return loss
        rates = [float(group["lr"]) for group in self.param_groups]
        shown = None if loss is None else as_number(loss)
        self._took_gradient = False
        x = self._member.step_in_place(self._direction, rates, shown)
        if not self._took_gradient:  # the step was timed or skipped, or the checkpoint had it
            scatter(self._buffer_copy, self._buffers())
        self._set_weights(x)
        self._show_momentum()
        return loss

    def report(self, /, **figures: Any) -> None:
        """Shows the latest of each, such as `loss` or `accuracy`, wherever the run is watched."""
        self._member.report(**{name: as_number(value) for name, value in figures.items()})

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """The weights and the round are not in it: they come from the node's own checkpoint."""
        super().load_state_dict(state_dict)
        for p, velocity in zip(self._trained, self._velocities, strict=True):
            if (loaded := self.state.get(p, {}).get("momentum_buffer")) is not None:
                velocity.copy_(loaded)
                self.state[p]["momentum_buffer"] = velocity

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
            scatter(self._member.x, self._trained)

    def _set_weights(self, x: Vector) -> None:
        self._left[:] = x
        for where, weights in self._weights.read():
            weights[:] = x[where]
        self._weights.write()

    def _refuse_edits(self) -> None:
        if not have_bits_of(self._weights.read(), self._left):
            raise BadInput(
                "the script has changed the weights, and CedEF would drop that change; load them "
                "before it is built, or use cednode.torch.attach, which keeps such changes"
            )

    def _show_momentum(self) -> None:
        if not self.state and any(group["momentum"] for group in self.param_groups):
            for p, velocity in zip(self._trained, self._velocities, strict=True):
                self.state[p]["momentum_buffer"] = velocity

    def _drops_step(self) -> bool:
        """Nothing shows whether a plain loop that was resumed has started at `round`."""
        is_first, self._has_stepped = not self._has_stepped, True
        if is_first and not self._is_in_steps and self._member.end_with_neighbors():
            log.warning(
                "this node has resumed at step %s. A loop that starts from its beginning is now "
                "out of step, and will be cut short where the neighbors end. Start it, and its "
                "scheduler, at optimizer.round, or use optimizer.steps()",
                f"{self.round:,}",
            )
        return self._member.is_cut_short

    def _buffers(self) -> list[torch.Tensor]:
        buffers = self._module.buffers() if self._module is not None else ()
        return [buffer for buffer in buffers if not buffer.is_complex()]

    def _direction(self) -> Vector:
        """The flat gradient, with weight decay and momentum."""
        groups = [self.param_groups[number] for number in self._group_of]
        scale, is_skipped = getattr(self, "grad_scale", None), bool(getattr(self, "found_inf", 0))
        for p, group, part in zip(self._trained, groups, self._gradients, strict=True):
            if p.grad is None or is_skipped:
                part.zero_()
                continue
            part.copy_(p.grad.detach().to_dense())
            if scale is not None:
                part.div_(float(scale))
            if group["weight_decay"]:
                part.add_(p.detach().to(part), alpha=group["weight_decay"])
        if is_skipped:
            return self._gradient  # and the buffers go back to what they were before this batch
        if self._buffer_copy.size or any(group["momentum"] for group in self.param_groups):
            checked_norm(self._gradient)  # a bad batch must not reach what a checkpoint keeps
        gather(self._buffers(), self._buffer_copy)
        self._took_gradient = True
        for place, velocity in enumerate(self._velocities):
            if (momentum := groups[place]["momentum"]) and self._trained[place].grad is not None:
                part = self._gradients[place]
                part.copy_(velocity.mul_(momentum).add_(part))
        return self._gradient
