"""What the rest of cednode asks of a problem, whether it is built in or a user's own."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from cednode.errors import BadInput
from cednode.methods import Curvature
from cednode.problems.census import Census
from cednode.problems.moments import Moments
from cednode.rngs import Rngs
from cednode.vectors import Vector

Arrays = Mapping[str, NDArray[Any]]


class LocalObjective(ABC):
    """One node's f_i."""

    # Whether the loss is at least 0 and on the scale of its start, so that a blow-up shows in it.
    has_natural_scale = False
    # Whether every call takes about as long as the last. A user's code may do anything.
    is_predictable = False
    # Whether `gradient` has any use for its `rng`.
    is_random = True
    # If `gradient` draws just one raw word for each row of a batch, how many.
    batch = 0

    @property
    def has_rows(self) -> bool:
        """If not, it is 0 everywhere, and no mean of losses should count it."""
        return True

    @property
    def eventual_batch(self) -> int:
        """The same once it has all the rows that it may get."""
        return self.batch

    @abstractmethod
    def initial(self) -> Vector: ...

    @abstractmethod
    def gradient(self, x: Vector, rng: np.random.Generator | None) -> Vector:
        """On a batch drawn with `rng`, or on all rows without one."""

    def gradients(self, rngs: Rngs) -> Callable[[int, Vector], Vector]:
        """`gradient` at each step of a run."""
        return lambda step, x: self.gradient(
            x, rngs.at(step, self.batch) if self.is_random else None
        )

    @abstractmethod
    def loss(self, x: Vector) -> float: ...

    def quick_loss(self, x: Vector) -> float:
        """The loss, or an estimate that is cheap enough to watch during a run."""
        return self.loss(x)

    def loss_left(self, x: Vector) -> float:
        """For a schedule's `boost`. At 1, there is none."""
        return 1.0

    def curvature(self) -> Curvature | None:
        return None

    def export(self, x: Vector) -> Arrays:
        """What a model file holds beside x."""
        return {}

    def adopt(self, model: Arrays) -> Vector:
        """The x that does what a saved model does."""
        initial = self.initial()
        if model["x"].shape != initial.shape:
            raise BadInput(f"it has {model['x'].size:,} parameters, not {initial.size:,}")
        return model["x"].astype(initial.dtype)


class Share(ABC):
    """One node's part of a problem, before the nodes have agreed on anything."""

    warm_start: tuple[str, Arrays] | None = None  # a model file's name and contents

    def describe(self) -> str:
        """Where its rows come from."""
        return ""

    def census(self) -> Census:
        return Census(Moments(0))

    def require_fit(self, census: Census) -> None:  # noqa: B027 - optional
        """For a share that the census has not seen."""

    def fingerprint(self) -> str:
        """Changes when the data or the warm start does."""
        return f"{crc32(self.warm_start[1]['x'].tobytes()):08x}" if self.warm_start else ""

    def start(self, objective: LocalObjective) -> Vector:
        if self.warm_start is None:
            return objective.initial()
        name, model = self.warm_start
        try:
            return objective.adopt(model)
        except BadInput as error:
            raise BadInput(f"problem.start: {name} does not fit this job: {error}") from None

    @abstractmethod
    def objective(self, census: Census) -> LocalObjective: ...
