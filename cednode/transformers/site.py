"""One call of `trainer.train()` as a node's loop, whose turns are the Trainer's steps."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from torch.optim import Optimizer
from transformers import Trainer, TrainerControl

from cednode.daemon.supervision import warn_aloud
from cednode.library.session import Place
from cednode.torch import Attachment
from cednode.torch.hooks import PLACE_IN_RUN
from cednode.torch.optimizers import Optimizers
from cednode.torch.stateful import needs_metric
from cednode.transformers.bookmark import Bookmark
from cednode.transformers.steering import Steering

_OF_SPEED = ("_runtime", "_per_second", "_preparation_time")

# By folder. A callback is not told of an exception, which so leaves its site here.
_open: dict[Path, "Site"] = {}


class Site(Attachment):
    def __init__(self, trainer: Trainer, place: Place, weight: float | None) -> None:
        self._folder = Path(place.setting("out"), place.setting("node")).resolve()
        if abandoned := _open.get(self._folder):
            abandoned.close(RuntimeError("the last call of `trainer.train()` did not return"))
        optimizers = Optimizers([trainer.optimizer])
        (self._optimizer,) = optimizers.all
        self._optimizer.param_groups[0].pop(PLACE_IN_RUN, None)  # the loop knows its own
        with _unscheduled_rates(self._optimizer):
            super().__init__(trainer.model, optimizers, place, weight)
        _open[self._folder] = self
        self._trainer, self._state = trainer, trainer.state
        self._steering, self._bookmark = Steering(trainer), Bookmark(trainer.state)
        scaler = trainer.accelerator.scaler
        self._training.state.include([self._bookmark, trainer.lr_scheduler, scaler])
        self._turns = self._training.loops.spread(self._bookmark.last - self._bookmark.first)
        self._next = self._next_step()  # None once there is no more
        self._find_place()
        if trainer.args.load_best_model_at_end and self._training.is_at_own_pace:
            trainer.args.load_best_model_at_end = False
            warn_aloud(
                "load_best_model_at_end is turned off: at own pace the first site to end fixes the "
                "model, before the others could load their best. Use `pace: rounds` for that"
            )

    def begin_step(self) -> None:
        if self._steering.is_dry and self._state.global_step == self._next:
            self._steering.go_on_from(self._state.global_step)

    def end_step(self, control: TrainerControl) -> None:
        if self._steering.is_dry:
            self._end_dry_turn(control)
            return
        self.report(loss=self._steering.take_loss())
        self._next = self._next_step()
        if self._next is not None:
            self._steering.leap_to(self._next, control)
        elif self.done:
            self._steering.end_here(control)
        else:
            self._steering.leap_to(self._bookmark.last, control)
        self._close_if_stopping(control)

    def end_epoch(self, control: TrainerControl) -> None:
        if self._steering.is_dry:
            self._end_dry_turn(control)
        else:
            self._close_if_stopping(control)

    def report_evaluation(self, metrics: Mapping[str, Any]) -> None:
        for name, value in metrics.items():
            if name != "epoch" and not name.endswith(_OF_SPEED):
                with suppress(TypeError, ValueError):  # no number, or one figure too many
                    self.report(**{name: value})

    def close(self, error: BaseException | None = None) -> None:
        if _open.get(self._folder) is not self:
            return
        del _open[self._folder]
        self._steering.let_go()
        if self._next is not None and error is None:
            self._bookmark.note_early_stop()
        super().close(error)

    def _next_step(self) -> int | None:
        turn = next(self._turns, None)
        self._training.show_progress(None, is_mid_loop=True)  # until the Trainer says it has ended
        return None if turn is None else self._bookmark.first + turn

    def _find_place(self) -> None:
        """The node decides where the loop goes on. The Trainer may be earlier, or later."""
        own = self._state.global_step
        if self._next is None or own <= self._next:
            self._bookmark.recall_best()
        elif self._training.is_behind:
            # Both have a checkpoint of one step, and the node's is from the midst of it.
            self._optimizer.step()
            if not needs_metric(scheduler := self._trainer.lr_scheduler):
                scheduler.step()
            self._next = self._next_step()
        if self._next is None or own < self._next:
            self._steering.run_dry()
        else:
            self._steering.go_on_from(self._next)

    def _end_dry_turn(self, control: TrainerControl) -> None:
        control.should_log = control.should_evaluate = control.should_save = False
        if self._next is None:
            reached = min(self._bookmark.first + self.step, self._bookmark.last)
            self._state.global_step, control.should_training_stop = reached, True

    def _close_if_stopping(self, control: TrainerControl) -> None:
        """So the last evaluation and checkpoint are of the shared model.

        But if the Trainer is yet to load its best one, that must go into the average.
        """
        if control.should_training_stop and not self._trainer.args.load_best_model_at_end:
            self.close()


@contextmanager
def _unscheduled_rates(optimizer: Optimizer) -> Iterator[None]:
    """A node knows a script by its rates, which a warm-up or a checkpoint has changed."""
    scheduled = [(group, group["lr"]) for group in optimizer.param_groups]
    for group, rate in scheduled:
        group["lr"] = group.get("initial_lr", rate)
    try:
        yield
    finally:
        for group, rate in scheduled:
            group["lr"] = rate
