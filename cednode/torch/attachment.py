"""`attach`: any optimizer, in the script that it is in."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from types import TracebackType
from typing import Any, SupportsFloat, TypeVar

import torch
from torch.optim import Optimizer

from cednode.library.session import PathLike, Place
from cednode.torch.loops import Turns
from cednode.torch.optimizers import Optimizers
from cednode.torch.training import Training
from cednode.torch.weights import as_number

T = TypeVar("T")

# In the first group of a `state_dict`. Loading brings it back, even before `attach` is called.
_PLACE_IN_RUN = "cednode_step"


def attach(
    model: torch.nn.Module | Iterable[torch.nn.Module],
    optimizer: Optimizer | Iterable[Optimizer],
    *more: Optimizer,
    job: PathLike | None = None,
    node: str | None = None,
    out: PathLike | None = None,
) -> "Attachment":
    """Joins a job. From then on, each `optimizer.step()` is a step of all nodes' training.

    It returns once all nodes have the first one's weights, or this one has its checkpoint's.

    model: a module, or several.
    optimizer: one, or all that train the model.
    job, node, out: as for `cednode.join`.
    """
    module = model if isinstance(model, torch.nn.Module) else torch.nn.ModuleList(model)
    optimizers = [*(optimizer if isinstance(optimizer, Iterable) else [optimizer]), *more]
    for each in optimizers:
        if not hasattr(each, "_optimizer_step_pre_hooks"):
            raise TypeError(
                f"attach needs a torch.optim.Optimizer, not {type(each).__name__}; "
                "if that wraps one, pass the one inside"
            )
    return Attachment(module, Optimizers(optimizers), Place(job, node, out))


class Attachment:
    """Use it in a `with` block, or call `close`."""

    def __init__(self, model: torch.nn.Module, optimizers: Optimizers, place: Place) -> None:
        self._training = training = Training(model, optimizers, place)
        node = training.session.node
        self.node, self.nodes = node.name, node.job.graph.nodes
        self.rank, self.world_size = node.job.graph.rank[node.name], len(self.nodes)
        training.bridge.close_at_exit = self.close
        self._stepping: Optimizer | None = None
        self._is_prepared = False
        self._hooks = [
            hook
            for optimizer in optimizers.all
            for hook in (
                optimizer.register_step_pre_hook(self._before_step),
                optimizer.register_step_post_hook(self._after_step),
                optimizer.register_state_dict_post_hook(self._after_state_dict),
            )
        ]

    @property
    def step(self) -> int:
        """The number of steps that the script's loop has behind it."""
        return self._training.steps

    @property
    def done(self) -> bool:
        """Whether the job's `rounds` or its `tolerance` is reached."""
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

    def batches(self, loader: Iterable[T], *stateful: Any) -> Turns[T]:
        """The loader, but it resumes, and a short one starts over to match the longest node's."""
        training = self._training
        training.state.include(stateful)
        length: Callable[[Any], int] = len
        return Turns(
            partial(training.loops.batches, loader), lambda: training.known_length(length(loader))
        )

    def shard(self, rows: Any) -> Any:
        """This node's part of data that all nodes have: each `world_size`-th row."""
        if isinstance(rows, torch.utils.data.Dataset):
            return torch.utils.data.Subset(rows, range(self.rank, len(rows), self.world_size))
        return rows[self.rank :: self.world_size]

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
            while self._hooks:
                self._hooks.pop().remove()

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

    @torch.compiler.disable
    def _before_step(
        self, optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]] | None:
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
                    self.report(loss=loss)
                self._prepare(optimizer)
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
        run_id, steps = optimizer.param_groups[0].pop(_PLACE_IN_RUN, (None, 0))
        if run_id is not None and run_id == training.run_id:
            training.follow_loaded_optimizer(steps)
        training.before_step(optimizer)
        self._is_prepared = True

    def _after_state_dict(self, optimizer: Optimizer, state: dict[str, Any]) -> None:
        """The node's checkpoint must not be older than the script's own."""
        self._training.save()
        state["param_groups"][0].setdefault(_PLACE_IN_RUN, [self._training.run_id, self.step])
