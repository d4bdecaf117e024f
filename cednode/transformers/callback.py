"""`CednodeCallback`: the Trainer's events, passed on to a site."""

from collections.abc import Mapping
from typing import Any

from transformers import Trainer, TrainerCallback

from cednode.errors import BadInput
from cednode.library.session import PathLike, Place
from cednode.torch import Attachment
from cednode.torch.callers import callers
from cednode.torch.weighting import checked_weight
from cednode.transformers.limits import require_supported
from cednode.transformers.site import Site


class CednodeCallback(TrainerCallback):
    """Makes `trainer.train()` one site's part of a job. It ends with the shared model.

    After a crash, start the same script again, and it goes on from the node's checkpoint.

    job, node, out, weight: as for `cednode.torch.attach`.
    """

    def __init__(
        self,
        job: PathLike | None = None,
        node: str | None = None,
        out: PathLike | None = None,
        weight: float | None = None,
    ) -> None:
        self._place, self._weight = Place(job, node, out), checked_weight(weight)
        self._site: Site | None = None

    @property
    def peer(self) -> Attachment:
        """What `attach` would return, from the start of `trainer.train()` on."""
        return self._joined

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        trainer = _calling_trainer()
        require_supported(trainer)
        if sum(isinstance(c, CednodeCallback) for c in trainer.callback_handler.callbacks) > 1:
            raise BadInput("this Trainer has more than one CednodeCallback; give it one")
        self._site = Site(trainer, self._place, self._weight)

    def on_step_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._joined.begin_step()

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._joined.end_step(control)

    def on_epoch_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._joined.end_epoch(control)

    def on_evaluate(
        self, args: Any, state: Any, control: Any, metrics: Mapping[str, Any], **_: Any
    ) -> None:
        if self._site:
            self._site.report_evaluation(metrics)

    def on_train_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._joined.close()

    @property
    def _joined(self) -> Site:
        if not self._site:
            raise BadInput("this site joins the job only in `trainer.train()`")
        return self._site


def _calling_trainer() -> Trainer:
    """A callback is not given it, and could not move its loop without it."""
    for frame in callers():
        if isinstance(found := frame.f_locals.get("self"), Trainer):
            return found
    raise BadInput("CednodeCallback needs a transformers.Trainer, or a subclass, to call it")
