"""`attach`: any optimizer, in the script that it is in."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from types import TracebackType
from typing import Any, SupportsFloat, TypeVar

import torch
from torch.optim import Optimizer

from cednode.library.session import PathLike, Place
from cednode.torch import loaders
from cednode.torch.early_saves import EarlySaves
from cednode.torch.hooks import Hooks
from cednode.torch.loops import Turns
from cednode.torch.optimizers import Optimizers
from cednode.torch.training import Training
from cednode.torch.weights import as_number

T = TypeVar("T")


def attach(
    model: torch.nn.Module | Iterable[torch.nn.Module],
    optimizer: Optimizer | Iterable[Optimizer],
    *more: Optimizer,
    job: PathLike | None = None,
    node: str | None = None,
    out: PathLike | None = None,
    weight: float | None = None,
) -> "Attachment":
    """Joins a job. From then on, each `optimizer.step()` is a step of all nodes' training.

    It returns once all nodes have the first one's weights, or this one has its checkpoint's.

    model: a module, or several.
    optimizer: one, or all that train the model; also as Opacus or Accelerate has wrapped it.
    job, node, out: as for `cednode.join`.
    weight: how much this node's data counts, such as its number of rows. All give one, or none.
    """
    module = model if isinstance(model, torch.nn.Module) else torch.nn.ModuleList(model)
    optimizers = [*(optimizer if isinstance(optimizer, Iterable) else [optimizer]), *more]
    return Attachment(module, Optimizers(optimizers), Place(job, node, out), weight)


class Attachment:
    """Use it in a `with` block, or call `close`."""

    def __init__(
        self,
        model: torch.nn.Module,
        optimizers: Optimizers,
        place: Place,
        weight: float | None = None,
    ) -> None:
        self._training = training = Training(model, optimizers, place, weight)
        node = training.session.node
        self.node, self.nodes = node.name, node.job.graph.nodes
        self.rank, self.world_size = node.job.graph.rank[node.name], len(self.nodes)
        training.bridge.close_at_exit = self.close
        self._is_private = optimizers.is_private
        self._hooks = Hooks(training, optimizers, lambda loss: self.report(loss=loss))
        self._early_saves = EarlySaves(model, lambda: bool(self.step) and self.world_size > 1)

    @property
    def step(self) -> int:
        """The number of steps that the script's loop has behind it."""
        return self._training.steps

    @property
    def done(self) -> bool:
        """Whether the job's `rounds` or its `tolerance` is reached, or the neighbors' end."""
        return self._training.done

    @property
    def covers(self) -> Sequence[str]:
        """The nodes whose data the model learns from."""
        return self._training.session.node.peer.covers

    def epochs(self, count: int, *stateful: Any) -> Turns[int]:
        """`range(count)`, but after a crash it starts where it stopped.

        `stateful` are saved too: schedulers, a GradScaler, generators, or whatever has a
        `state_dict`. They are copied at each step.
        """
        self._training.state.include(stateful)
        return Turns(partial(self._training.loops.count, count), lambda: max(0, count))

    def steps(self, count: int, *stateful: Any) -> Turns[int]:
        """`epochs`, for a loop that counts steps."""
        return self.epochs(count, *stateful)

    def batches(self, loader: Iterable[T], *stateful: Any, repeat: bool | None = None) -> Turns[T]:
        """The loader, but it resumes, and keeps pace with the longest node's.

        repeat: whether a short one starts over for that. If not, this node idles between its steps.
        By default it does, but not under Opacus, where each pass costs privacy.
        """
        training = self._training
        training.state.include(stateful)
        repeats = not (self._is_private or loaders.is_private(loader)) if repeat is None else repeat
        length: Callable[[Any], int] = len
        return Turns(
            partial(training.loops.batches, loader, repeats),
            lambda: training.known_length(length(loader)) if repeats else length(loader),
        )

    def shard(self, rows: Any) -> Any:
        """This node's part of data that all nodes have: each `world_size`-th row."""
        return loaders.shard(rows, self.rank, self.world_size)

    def report(self, /, **figures: SupportsFloat) -> None:
        """Shows the latest of each, such as `loss` or `accuracy`, wherever the run is watched."""
        self._training.session.report({k: as_number(v) for k, v in figures.items()})

    def close(self, error: BaseException | None = None) -> None:
        """Waits for the other nodes' loops, and gives the model the final weights and buffers.

        After an `error` it only saves a checkpoint, and the neighbors wait for it to come back.
        """
        try:
            self._training.close(error)
        finally:
            self._hooks.remove()
            self._early_saves.remove()

    def __enter__(self) -> "Attachment":
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> bool:
        self.close(error)
        return error is not None and error is self._training.bridge.converged
