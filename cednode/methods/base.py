"""What every method offers: a round in two halves, with one exchange between them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from cednode.catalog import blame, name_of
from cednode.errors import BadInput
from cednode.methods.cadence import Cadence
from cednode.vectors import Update, Vector

Gradient = Callable[[Vector], Vector]
Terms = Sequence[tuple[float, Vector]]  # of a sum, each with its factor

RULES = ("safe", "brisk", "fitted")  # for default parameters, from the oldest on
RULE_FOR_NETWORKS = "brisk"
RULE_FOR_NEW_JOBS = "fitted"

# A rare row may overshoot, as long as the steps between its turns make up for that.
_OVERSHOOT = 4
DRIFT = 0.8  # H local steps drift apart, so each is shorter by H to this power


@dataclass(frozen=True)
class Curvature:
    """Bounds on a Hessian."""

    largest: float  # L, its largest eigenvalue
    mean: float  # L̄, its trace divided by n
    sampling: float = 0.0  # the trace over the batch size: a small batch is this steep, whatever L
    peak: float = 0.0  # likewise of the steepest row, where its gradient can grow without bound
    flattens: bool = False  # whether the loss is far flatter where it fits, as a classifier's is
    is_guess: bool = False
    penalty: float = 0.0  # the part of L that never flattens


@dataclass(frozen=True)
class Conditions:
    """What a rule for default parameters may depend on. All nodes hold the same."""

    delta: float
    spectral_gap: float
    spectral_width: float
    curvature: Curvature | None
    blind: bool = False  # whether the compressor is as bad as δ on every vector
    brisk: bool = False  # whether the nodes have agreed on that rule, and not on the safe one
    fitted: bool = False  # likewise
    overrides_alone: bool = False  # false if the gains that are left out follow those given
    local_steps: int = 1
    lag: int = 0
    keeps_edges: bool = True  # false under `evict`
    has_common_mean: bool = False  # as the job's
    mean_gain: float = 1.0
    sign_delta: float = 0.0  # for signs, their worst case; `delta` is then their usual one

    def under(self, rule: str) -> "Conditions":
        return replace(self, brisk=rule == "brisk", fitted=rule == "fitted")

    def at(self, cadence: Cadence) -> "Conditions":
        return replace(self, local_steps=cadence.local_steps, lag=cadence.lag)

    @property
    def mixing(self) -> float:
        """0 to 1: how well the graph keeps its nodes together."""
        return min(1.0, 3 * math.sqrt(self.spectral_gap))

    @property
    def steepest(self) -> float:
        """One over the step that plain SGD could take."""
        curvature = self.require_curvature()
        return max(curvature.largest * math.pow(self.local_steps, DRIFT), curvature.sampling)

    @property
    def longest_step(self) -> float:
        """A batch with a rare category, which standardizing has made long, is steeper than most."""
        peak = self.require_curvature().peak
        return _OVERSHOOT / peak if self.fitted and peak else math.inf

    @property
    def caution(self) -> float:
        """0 to 1. What suits Top-k blows up with Rand-k, which may long overlook an entry."""
        return 1 - self.delta**2 if self.blind else 0.0

    def consensus_step(self, given: Mapping[str, float], share: float) -> float:
        """γ as given, or else a share of δ/D."""
        return given.get("gamma", min(1.0, share * self.delta / self.spectral_width))

    def step(self, given: Mapping[str, float], share: float) -> float:
        """α as given, or else a share of the step that plain SGD could take."""
        if "alpha" in given or "lr" in given:
            return given.get("alpha") or given["lr"]
        return min(share / self.steepest, self.longest_step)

    def require_curvature(self) -> Curvature:
        if self.curvature is None:
            raise BadInput("the objective's curvature is unknown, so the job must give method.lr")
        return self.curvature


class Recursion:
    """A model that steps move, and whatever keeps it with the neighbors'."""

    state: ClassVar[tuple[str, ...]] = ("x",)
    # Whether a round needs just one gradient, at the x that the last round left.
    takes_given_gradients: ClassVar[bool] = True

    x: Vector

    def __init__(self, start: Vector, parameters: Mapping[str, float]) -> None:
        self.x = start.copy()
        self.parameters = dict(parameters)
        self.pace = 1.0  # this round's step, as a share of α

    @property
    def alpha(self) -> float:
        return self.pace * self.parameters["alpha"]

    @property
    def base_rate(self) -> float:
        """The learning rate of the SGD that the mean model follows, at full pace."""
        return self.parameters["alpha"]

    def rescale(self, factor: float, where: slice = slice(None)) -> None:
        """Call when the step changes by `factor`, at all nodes in the same round."""

    def correction(self, share: float) -> Terms:
        """A share of what the dual takes from the model in a round, beside the gradient."""
        raise NotImplementedError

    def advice(self) -> str:
        """What to lower after a divergence."""
        now = self.parameters
        others = " and ".join(
            f"{key} (now {now[key]:.4g})" for key in ("beta", "gamma") if key in now
        )
        first = f"lower method.alpha (now {now['alpha']:.4g}; lr {self.base_rate:.4g})"
        return f"{first}, and if that does not help, {others}" if others else first

    def arrays(self) -> dict[str, Vector]:
        return {name: getattr(self, name) for name in self.state}


class Method(Recursion, ABC):
    """One node's recursion. Between calls, the arrays named in `state` hold all that it knows.

    Further keyword arguments of `__init__` are keys of the job, for what is no positive number.
    """

    # The parameters that a job may give. All are positive, and each has an upper limit here.
    limits: ClassVar[Mapping[str, float]] = {"alpha": math.inf}
    vectors_sent: ClassVar[int] = 1
    compresses: ClassVar[bool] = True
    takes_local_steps: ClassVar[bool] = False  # if so, it has a `correction`
    takes_lag: ClassVar[bool] = False
    # A promise that is not inherited: no entry of a vector affects another, as through a norm.
    # Experiments then run all nodes in one instance, which is far faster.
    is_entrywise: ClassVar[bool] = False

    _pinned: Sequence[tuple[str, Vector]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.is_entrywise = vars(cls).get("is_entrywise", False)

    @staticmethod
    @abstractmethod
    def choose(given: Mapping[str, float], conditions: Conditions) -> dict[str, float]:
        """All parameters: the given ones, and a safe value for each of the rest."""

    @abstractmethod
    def propose(self, g: Gradient) -> Sequence[Vector]:
        """The first half of a round. Returns the vectors to compress and send."""

    @abstractmethod
    def absorb(self, sent: Sequence[Update], differences: Sequence[Update]) -> None:
        """The second half. For each vector it gets q as decoded, and s = q − mix(q).

        With a lag, s is of the messages of that many rounds ago, this node's own included.
        """

    def disagreement(self) -> float:
        """How far this node is from the mix of its neighbors, if the method keeps that."""
        return 0.0

    # What cednode calls. Subclasses leave these alone.

    def pin_state(self, start: Vector) -> None:
        """A node holds on to the arrays of `state`, so from here on they stay the same objects."""
        pinned: dict[str, Vector] = {}
        for name in ("x", *self.state):
            array = getattr(self, name, None) if name in self.state else None
            if not (isinstance(array, np.ndarray) and array.ndim == 1 and array.dtype.char in "fd"):
                who = name_of(type(self))
                raise BadInput(f"{who}: `state` needs {name} as a flat array of floats")
            others = [start, *(other for key, other in pinned.items() if key != name)]
            is_shared = any(np.may_share_memory(array, other) for other in others)
            pinned[name] = array.copy() if is_shared else array
            setattr(self, name, pinned[name])
        self._pinned = tuple(pinned.items())

    def checked_propose(self, g: Gradient) -> Sequence[Vector]:
        if not self._pinned:
            return self.propose(g)
        try:
            vectors = self.propose(g)
            shapes = [vector.shape for vector in vectors]
            if self._has_new_arrays():
                vectors = [vector.copy() for vector in vectors]
                self._copy_back()
        except Exception as error:
            raise blame(type(self), "propose()", error) from error.__cause__
        if shapes != [self.x.shape] * self.vectors_sent:
            raise BadInput(
                f"{name_of(type(self))}: propose() must return a list of {self.vectors_sent} "
                f"(vectors_sent) with the model's shape {self.x.shape}, and not {shapes[:3]}"
            )
        return vectors

    def checked_absorb(self, sent: Sequence[Update], differences: Sequence[Update]) -> None:
        try:
            self.absorb(sent, differences)
            if self._pinned and self._has_new_arrays():
                self._copy_back()
        except Exception as error:
            raise blame(type(self), "absorb()", error) from error.__cause__

    def _has_new_arrays(self) -> bool:
        """As after `self.x = self.x - step`."""
        return any(getattr(self, name) is not array for name, array in self._pinned)

    def _copy_back(self) -> None:
        news = [np.array(getattr(self, name)) for name, _ in self._pinned]  # they may have swapped
        for (name, array), new in zip(self._pinned, news, strict=True):
            array[:] = new
            setattr(self, name, array)
