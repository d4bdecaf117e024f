"""Moves a Trainer's loop, whose place in the data is in local variables that nobody can set.

So after a crash the loop runs dry up to the checkpoint's step: it loads its batches, and computes
nothing. This is the only file that replaces a Trainer's methods, or touches its private counters.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from transformers import DefaultFlowCallback, Trainer, TrainerControl

# The Trainer divides its sums of losses by the steps since these.
_COUNTED_FROM = ("_globalstep_last_logged", "_initial_global_step")


class Steering:
    def __init__(self, trainer: Trainer) -> None:
        self.is_dry = False
        self._trainer, self._losses = trainer, list[torch.Tensor]()
        self._dry, self._listening = ExitStack(), ExitStack()
        compute = trainer.training_step

        def training_step(*args: Any, **kwargs: Any) -> torch.Tensor:
            self._losses.append(loss := compute(*args, **kwargs))
            return loss

        _replace(trainer, "training_step", training_step, self._listening)

    def take_loss(self) -> torch.Tensor:
        """Of the step that has just ended. Each of its batches has given a share."""
        losses, self._losses = self._losses, []
        return torch.stack(losses).sum()

    def run_dry(self) -> None:
        trainer, self.is_dry = self._trainer, True
        for owner, name in (
            (trainer, "training_step"),
            (trainer.accelerator, "clip_grad_norm_"),
            (trainer.optimizer, "step"),
            (trainer.lr_scheduler, "step"),
        ):
            _replace(owner, name, self._nothing, self._dry)

    def go_on_from(self, step: int) -> None:
        """Ends a dry run."""
        self._dry.close()
        self.is_dry, self._trainer.state.global_step = False, step
        self._count_from(lambda _: step)

    def leap_to(self, step: int, control: TrainerControl) -> None:
        """Whatever was due in the steps between, such as an evaluation, is due now."""
        state = self._trainer.state
        leapt = step - state.global_step
        for _ in range(leapt):
            state.global_step += 1
            self._ask_what_is_due(control)
        self._count_from(lambda first: first + leapt)

    def end_here(self, control: TrainerControl) -> None:
        self._trainer.state.max_steps = self._trainer.state.global_step
        self._ask_what_is_due(control)

    def let_go(self) -> None:
        self._dry.close()
        self._listening.close()

    def _ask_what_is_due(self, control: TrainerControl) -> None:
        DefaultFlowCallback().on_step_end(self._trainer.args, self._trainer.state, control)

    def _count_from(self, changed: Callable[[int], int]) -> None:
        for name in _COUNTED_FROM:
            if hasattr(self._trainer, name):
                setattr(self._trainer, name, changed(getattr(self._trainer, name)))

    def _nothing(self, *args: Any, **kwargs: Any) -> torch.Tensor:
        return torch.zeros((), device=self._trainer.args.device)


def _replace(owner: object, name: str, method: Callable[..., Any], undoing: ExitStack) -> None:
    own = vars(owner)
    if name in own:
        undoing.callback(own.__setitem__, name, own[name])
    else:
        undoing.callback(own.pop, name)
    own[name] = method
