"""Sees each step of a script's optimizers, and of any that it makes later."""

from collections.abc import Callable
from typing import Any, SupportsFloat

import torch
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook

from cednode.torch.optimizer_state import is_storing
from cednode.torch.optimizers import Optimizers
from cednode.torch.training import Training

Arguments = tuple[tuple[Any, ...], dict[str, Any]]

# In the first group of a `state_dict`. Loading brings it back, even before `attach` is called.
PLACE_IN_RUN = "cednode_step"

_open: list["Hooks"] = []


class Hooks:
    def __init__(
        self, training: Training, optimizers: Optimizers, report: Callable[[SupportsFloat], None]
    ) -> None:
        """`report` takes the loss that a closure returns."""
        self._training, self._optimizers, self._report = training, optimizers, report
        self._stepping: Optimizer | None = None
        self._is_prepared = False
        self._handles: dict[Optimizer, list[Any]] = {}
        self._follow_optimizers()
        _open.append(self)

    def remove(self) -> None:
        if self in _open:
            _open.remove(self)
        while self._handles:
            self._unhook(next(iter(self._handles)))

    def notice_step(self, optimizer: Optimizer) -> None:
        """Of any optimizer in the process. One that steps within ours is a part of that."""
        is_stranger = optimizer not in self._handles and self._stepping is None
        if is_stranger and self._training.bridge.is_open and self._training.adopt(optimizer):
            self._follow_optimizers()

    def _follow_optimizers(self) -> None:
        for replaced in self._handles.keys() - self._optimizers.all:
            self._unhook(replaced)
        for optimizer in set(self._optimizers.all) - self._handles.keys():
            self._handles[optimizer] = [
                optimizer.register_step_pre_hook(self._before_step),
                optimizer.register_step_post_hook(self._after_step),
                optimizer.register_state_dict_post_hook(self._after_state_dict),
            ]

    def _unhook(self, optimizer: Optimizer) -> None:
        for handle in self._handles.pop(optimizer):
            handle.remove()

    @torch.compiler.disable
    def _before_step(
        self, optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Arguments | None:
        if self._stepping is optimizer:  # a subclass has called its parent's step
            return None
        self._is_prepared = False
        closure = args[1] if len(args) > 1 else kwargs.get("closure")
        if not callable(closure):
            self._prepare(optimizer)
            self._stepping = optimizer
            return None

        def with_check() -> Any:
            self._stepping = None  # should the closure fail, the script may try again
            loss = closure()
            if not self._is_prepared:
                if isinstance(loss, float) or (torch.is_tensor(loss) and loss.numel() == 1):
                    self._report(loss)
                self._prepare(optimizer)
            loss = self._training.real.correct_evaluation(loss, closure)
            self._stepping = optimizer
            return loss

        self._stepping = optimizer
        if len(args) > 1:
            return (args[0], with_check, *args[2:]), kwargs
        return args, kwargs | {"closure": with_check}

    @torch.compiler.disable
    def _after_step(self, optimizer: Optimizer, args: Any, kwargs: Any) -> None:
        if self._stepping is optimizer:
            self._stepping = None
            if not self._is_prepared:
                self._prepare(optimizer)
            self._training.after_step(optimizer)

    def _prepare(self, optimizer: Optimizer) -> None:
        training = self._training
        run_id, steps = optimizer.param_groups[0].pop(PLACE_IN_RUN, (None, 0))
        if run_id == training.run_id:
            training.follow_loaded_optimizer(steps)
        training.before_step(optimizer)
        self._is_prepared = True

    def _after_state_dict(self, optimizer: Optimizer, state: dict[str, Any]) -> None:
        """The node's checkpoint must not be older than the script's own."""
        if not is_storing():
            training = self._training
            training.save()
            state["param_groups"][0].setdefault(PLACE_IN_RUN, [training.run_id, training.steps])


@torch.compiler.disable
def _before_any_step(optimizer: Optimizer, args: Any, kwargs: Any) -> None:
    """PyTorch runs this before an optimizer's own hooks, so one that is added here still counts."""
    for hooks in _open.copy():
        hooks.notice_step(optimizer)


# Once and for all, since another thread may be going through PyTorch's list at any later time
register_optimizer_step_pre_hook(_before_any_step)
