"""The schedulers, scalers and generators that a script hands to its loops."""

import inspect
import random
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch.optim import Optimizer

from cednode.torch.packing import filled_from, freeze

GENERATORS = torch.Generator, np.random.Generator, np.random.RandomState, random.Random


class Stateful:
    """In the order in which they were named."""

    def __init__(self) -> None:
        self._all: list[Any] = []

    @property
    def schedulers(self) -> list[Any]:
        return [each for each in self._all if is_scheduler(each)]

    def include(self, others: Iterable[Any]) -> list[Any]:
        """Returns the new ones."""
        first = len(self._all)
        for other in others:
            if other is not None and not any(other is known for known in self._all):
                state_of(other)
                self._all.append(other)
        return self._all[first:]

    def forget_schedulers_of(self, optimizers: Sequence[Optimizer]) -> None:
        self._all = [e for e in self._all if getattr(e, "optimizer", None) not in optimizers]

    def to_store(self) -> dict[str, Any]:
        return {
            "others": [freeze(state_of(each)) for each in self._all],
            "classes_of_others": [type(each).__name__ for each in self._all],
        }

    def load(self, stored: Mapping[str, Any], is_wanted: Callable[[Any], bool]) -> None:
        classes = stored.get("classes_of_others")
        for number, (each, state) in enumerate(zip(self._all, stored["others"], strict=False)):
            if is_wanted(each) and (not classes or classes[number] == type(each).__name__):
                set_state(each, freeze(filled_from(state_of(each), state)))

    def ticks(self) -> list[int]:
        """How often each scheduler has stepped. One that needs a metric or an epoch counts 0."""
        return [
            0 if needs_metric(each) else max(_ticks(each.state_dict()), default=0)
            for each in self.schedulers
        ]

    def advance(self, ticks: Sequence[int]) -> Iterator[None]:
        """Steps the schedulers, and yields whenever the rates may have changed."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r".*`optimizer\.step\(\)`")
            for tick in range(max(ticks, default=0)):
                for scheduler, count in zip(self.schedulers, ticks, strict=True):
                    if tick < count:
                        scheduler.step()
                yield


def is_scheduler(other: Any) -> bool:
    return hasattr(other, "optimizer") or hasattr(other, "scheduler")  # the latter in Accelerate


def needs_metric(scheduler: Any) -> bool:
    """As ReduceLROnPlateau does, for each of its steps."""
    step = getattr(scheduler, "step", None)
    return step is not None and "metrics" in inspect.signature(step).parameters


def state_of(other: Any) -> Any:
    if isinstance(other, torch.Generator | np.random.RandomState):
        return other.get_state()
    if isinstance(other, np.random.Generator):
        return other.bit_generator.state
    if isinstance(other, random.Random):
        return other.getstate()
    if not hasattr(other, "load_state_dict"):
        raise TypeError(f"only a generator, or what has a state_dict, can be saved: not {other!r}")
    return other.state_dict()


def set_state(other: Any, state: Any) -> None:
    if isinstance(other, torch.Generator | np.random.RandomState):
        other.set_state(state)
    elif isinstance(other, np.random.Generator):
        other.bit_generator.state = state
    elif isinstance(other, random.Random):
        other.setstate(state)
    else:
        other.load_state_dict(state)


def _ticks(state: Mapping[str, Any]) -> Iterator[int]:
    if isinstance(state.get("last_epoch"), int):
        yield state["last_epoch"]
    for inner in state.get("_schedulers", ()):  # of a ChainedScheduler
        yield from _ticks(inner)
