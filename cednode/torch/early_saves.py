"""Warns a script that saves a Hugging Face model while the weights are still the node's own."""

import sys
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

from torch import nn

from cednode.daemon.supervision import warn_aloud
from cednode.torch.callers import callers

_SAVING = {"save_model", "save_pretrained"}
_CHECKPOINTING = "_save_checkpoint"  # of the Trainer, which is meant to hold the node's own

# The hook holds nothing itself, since a model may be copied or pickled with it.
_watched: WeakKeyDictionary[nn.Module, "EarlySaves"] = WeakKeyDictionary()


class EarlySaves:
    def __init__(self, model: nn.Module, is_own: Callable[[], bool]) -> None:
        """`is_own` says whether the weights may differ from the other nodes'."""
        self._is_own, self._is_told = is_own, False
        savable = [each for each in model.modules() if hasattr(type(each), "save_pretrained")]
        self._modules = {model, *savable} if "transformers" in sys.modules else set()
        self._handles = [each.register_state_dict_pre_hook(_notice) for each in self._modules]
        _watched.update(dict.fromkeys(self._modules, self))

    def remove(self) -> None:
        while self._handles:
            self._handles.pop().remove()
        while self._modules:
            _watched.pop(self._modules.pop(), None)

    def notice_state_dict(self) -> None:
        names = {frame.f_code.co_name for frame in callers()}
        if names & _SAVING and _CHECKPOINTING not in names and not self._is_told and self._is_own():
            self._is_told = True
            warn_aloud(
                "the script saves its model before the run has ended, so these are this node's own "
                "weights, and not the shared ones; save after the `with` block, or with "
                "`CednodeCallback` once `trainer.train()` has returned"
            )


def _notice(module: nn.Module, *_: Any) -> None:
    if watch := _watched.get(module):
        watch.notice_state_dict()
