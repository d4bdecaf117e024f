"""A user's own objective, named in a job as `package.module:factory`."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np

from cednode.catalog import failure
from cednode.errors import BadInput
from cednode.methods import Curvature
from cednode.problems.census import Census
from cednode.problems.objective import LocalObjective, Share
from cednode.problems.spec import CustomSpec
from cednode.rngs import Rngs
from cednode.vectors import Vector, as_model

T = TypeVar("T")


@dataclass(frozen=True)
class Context:
    """What a factory is told about the node whose objective it makes."""

    node: str
    rank: int  # its position among `nodes`
    nodes: tuple[str, ...]
    seed: int
    data: Path | None  # problem.data, with {node} filled in
    batch: int | None  # None for `batch: full`
    options: Mapping[str, Any]


class Objective(Protocol):
    """One node's objective. The nodes minimize the mean of theirs.

    It may also have an attribute `smoothness`, the Lipschitz constant of its gradient. With that
    the step is chosen automatically; without it, the job gives `method.lr`.
    """

    def initial(self) -> Vector:
        """A flat float32 or float64 vector. If the nodes' differ, all take the first node's."""

    def gradient(self, x: Vector, rng: np.random.Generator) -> Vector:
        """An unbiased gradient. Draw batches with `rng` alone, and runs repeat bit for bit."""

    def loss(self, x: Vector) -> float: ...


class Custom(Share, LocalObjective):
    """Guards a user's objective: what it raises or gets wrong becomes one clear message."""

    def __init__(self, spec: CustomSpec, context: Context) -> None:
        self._kind = spec.kind
        if (folder := str(spec.folder.resolve())) not in sys.path:
            sys.path.append(folder)
        module, _, name = spec.kind.partition(":")
        factory = self._call("importing it", lambda: getattr(import_module(module), name))
        self._theirs: Objective = self._call("the factory", lambda: factory(context))
        for method in ("initial", "gradient", "loss"):
            if not callable(getattr(self._theirs, method, None)):
                raise BadInput(f"problem.kind: what {spec.kind} returns has no method {method}()")

    def objective(self, census: Census) -> LocalObjective:
        return self

    def initial(self) -> Vector:
        return self._call("initial()", lambda: as_model(self._theirs.initial()))

    def gradient(self, x: Vector, rng: np.random.Generator | None) -> Vector:
        rng = rng or Rngs(0, "summary").at(0)
        gradient = self._call(
            "gradient()", lambda: np.asarray(self._theirs.gradient(_read_only(x), rng), x.dtype)
        )
        if gradient.shape != x.shape:
            raise BadInput(
                f"{self._kind}: gradient() has the shape {gradient.shape}, not {x.shape}"
            )
        return gradient

    def loss(self, x: Vector) -> float:
        return self._call("loss()", lambda: float(self._theirs.loss(_read_only(x))))

    def curvature(self) -> Curvature | None:
        if (smoothness := getattr(self._theirs, "smoothness", None)) is None:
            return None
        if not 0 < (bound := self._call("smoothness", lambda: float(smoothness))) < np.inf:
            raise BadInput(f"{self._kind}: smoothness is {bound}, not a number above 0")
        return Curvature(bound, bound)

    def _call(self, what: str, work: Callable[[], T]) -> T:
        try:
            return work()
        except Exception as error:
            raise failure(self._kind, what, error) from error


def _read_only(x: Vector) -> Vector:
    view = x.view()
    view.flags.writeable = False
    return view
