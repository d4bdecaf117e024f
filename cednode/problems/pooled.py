"""All nodes' objectives at once, for experiments in one process."""

from collections.abc import Sequence

import numpy as np

from cednode.problems.design import DenseDesign
from cednode.problems.linear import Linear
from cednode.problems.objective import LocalObjective
from cednode.rngs import Rngs
from cednode.vectors import Indices, Vector

_DRAWN_AHEAD = 128  # rounds


class Pooled:
    """Takes models by run and node. This form asks each objective in turn."""

    def __init__(self, objectives: Sequence[LocalObjective], nodes: Sequence[str]) -> None:
        self._objectives = objectives
        self._with_rows = [objective for objective in objectives if objective.has_rows]
        self._nodes = nodes

    def use_seeds(self, seeds: Sequence[int]) -> None:
        """One for each run, which then has the batches of a job with that seed."""
        self._rngs = [[Rngs(seed, "batch", node) for node in self._nodes] for seed in seeds]

    def gradients(self, round: int, x: Vector) -> Vector:
        return np.array(
            [
                [
                    o.gradient(each, d.at(round, o.batch))
                    for o, each, d in zip(self._objectives, run, rngs, strict=True)
                ]
                for run, rngs in zip(x, self._rngs, strict=True)
            ]
        )

    def loss_left(self, models: Vector) -> float:
        """The most at any node of one run."""
        return max(o.loss_left(x) for o, x in zip(self._objectives, models, strict=True))

    def loss(self, x: Vector) -> float:
        """The global objective at one model."""
        return float(np.mean([o.loss(x) for o in self._with_rows]))

    def gradient(self, x: Vector) -> Vector:
        return np.asarray(np.mean([o.gradient(x, None) for o in self._with_rows], axis=0))


class PooledLinear(Pooled):
    """The same for dense linear models with one output, in a few products of stacked matrices."""

    def __init__(self, objectives: Sequence[Linear], nodes: Sequence[str]) -> None:
        super().__init__(objectives, nodes)
        self._first = objectives[0]
        self._matrix = np.vstack(
            [o.design.matrix for o in objectives if isinstance(o.design, DenseDesign)]
        )
        self._targets = np.concatenate([o.targets for o in objectives])
        counts = np.array([len(o.targets) for o in objectives])
        weights = np.array([o.weight for o in objectives])
        self._row_weights = np.repeat(weights / counts / len(nodes), counts)
        self._counts, self._offsets = counts, counts.cumsum() - counts
        # A node that uses all its rows is padded to the longest batch with rows of weight 0.
        used = np.array([o.batch or len(o.targets) for o in objectives])[:, None]
        places = np.arange(used.max())
        self._batch_weights = np.where(places < used, weights[:, None] / used, 0.0)
        self._all_rows = self._offsets[:, None] + places % counts[:, None]
        self._fixed = None if any(o.batch for o in objectives) else self._matrix[self._all_rows]

    @staticmethod
    def suits(objective: LocalObjective) -> bool:
        dense = isinstance(objective, Linear) and isinstance(objective.design, DenseDesign)
        return dense and isinstance(objective, Linear) and objective.spec.kind != "softmax"

    def use_seeds(self, seeds: Sequence[int]) -> None:
        super().use_seeds(seeds)
        self._drawn: tuple[int, Indices] | None = None

    def gradients(self, round: int, x: Vector) -> Vector:
        rows = self._all_rows if self._fixed is not None else self._rows(round)
        a = self._fixed if self._fixed is not None else self._matrix.take(rows, axis=0)
        slopes = self._first.fit.slopes((a @ x[..., None])[..., 0], self._targets[rows])
        return self._penalized(((slopes * self._batch_weights)[..., None, :] @ a)[..., 0, :], x)

    def loss(self, x: Vector) -> float:
        first = self._first
        fit = self._row_weights @ first.fit.values(self._matrix @ x, self._targets)
        return float(
            fit + first.spec.regularization * first.penalty.value(x[first.encoding.lead :])
        )

    def gradient(self, x: Vector) -> Vector:
        slopes = self._first.fit.slopes(self._matrix @ x, self._targets)
        return self._penalized((slopes * self._row_weights) @ self._matrix, x)

    def _penalized(self, gradient: Vector, x: Vector) -> Vector:
        first, lead = self._first, self._first.encoding.lead
        gradient[..., lead:] += first.spec.regularization * first.penalty.slopes(x[..., lead:])
        return gradient

    def _rows(self, round: int) -> Indices:
        block, within = divmod(round, _DRAWN_AHEAD)
        if self._drawn is None or self._drawn[0] != block:
            rows = np.tile(self._all_rows, (_DRAWN_AHEAD, len(self._rngs), 1, 1))
            for run, rngs in enumerate(self._rngs):
                for node, objective in enumerate(self._objectives):
                    if objective.batch:
                        words = rngs[node].words(
                            block * _DRAWN_AHEAD, _DRAWN_AHEAD, objective.batch
                        )
                        rows[:, run, node] = words % int(self._counts[node]) + int(
                            self._offsets[node]
                        )
            self._drawn = block, rows
        return np.asarray(self._drawn[1][within])


def pool(objectives: Sequence[LocalObjective], nodes: Sequence[str]) -> Pooled:
    linear = [
        o for o in objectives if isinstance(o, Linear) and o.has_rows and PooledLinear.suits(o)
    ]
    return (
        PooledLinear(linear, nodes) if len(linear) == len(objectives) else Pooled(objectives, nodes)
    )
