"""What the built-in objectives share: rows, batches, a loss, and a first layer in file units."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from cednode.errors import BadInput, listing
from cednode.methods import Curvature
from cednode.problems.batches import Batches
from cednode.problems.design import Design, largest_eigenvalue
from cednode.problems.encoding import Encoding
from cednode.problems.layout import Layout
from cednode.problems.losses import LOSSES, Loss, Ridge, Saturating, Targets
from cednode.problems.model_file import FORMAT_VERSION
from cednode.problems.objective import Arrays, LocalObjective
from cednode.problems.predictor import Description, Predictor
from cednode.problems.spec import ProblemSpec
from cednode.problems.table import MAX_CLASSES, Table, class_key
from cednode.rngs import Rngs
from cednode.vectors import Indices, Vector

_WATCHED_ROWS = 4096
_PROBED_ROWS = 256


class Supervised(LocalObjective):
    """f(x) = weight · (mean loss over the rows) + λ · penalty. Intercepts are not penalized."""

    has_natural_scale = True
    is_predictable = True
    design: Design
    targets: Targets

    def __init__(
        self, spec: ProblemSpec, encoding: Encoding, table: Table, weight: float, seed: int
    ) -> None:
        layout = encoding.layout
        self.spec = spec
        self.encoding = encoding
        design = encoding.design(table)
        self.weight = weight
        self._seed = seed
        self.fit = _choose_loss(spec, layout)
        self.penalty = Saturating() if spec.kind == "logistic" else Ridge()
        self._outputs = (len(layout.classes),) if self.fit.name == "cross-entropy" else ()
        self._use(design, self.targets_of(table))

    @property
    def has_rows(self) -> bool:
        return bool(self.weight)

    @property
    def eventual_batch(self) -> int:
        return (self.spec.batch or 0) if self.spec.follow else self.batch

    def targets_of(self, table: Table) -> Targets:
        encoding = self.encoding
        if self.spec.classifies:
            return encoding.layout.class_positions(table)
        return (table.labels - encoding.label_mean) / encoding.label_scale

    def on_encoded(self, design: Design, targets: Targets) -> Self:
        other = copy.copy(self)
        for sample in ("_watched", "_probed"):
            vars(other).pop(sample, None)
        other._use(design, targets)
        return other

    def times(self, factor: float) -> Self:
        """A multiple of the whole objective, with its penalty."""
        other, spec = copy.copy(self), self.spec
        other.weight = factor * self.weight
        other.spec = replace(spec, regularization=factor * spec.regularization)
        return other

    def on(self, table: Table) -> "Supervised":
        """The same model on other rows, such as a test set."""
        return type(self)(self.spec, self.encoding, table, 1.0, self._seed)

    def gradient(self, x: Vector, rng: np.random.Generator | None) -> Vector:
        if rng is None or not self.batch:
            return self._gradient(self.design, self.targets, x)
        rows = (rng.bit_generator.random_raw(self.batch) % len(self.targets)).astype(np.intp)
        return self._gradient_on(rows, x)

    def gradients(self, rngs: Rngs) -> Callable[[int, Vector], Vector]:
        if not self.batch:
            return super().gradients(rngs)
        batches = Batches(rngs, self.batch, len(self.targets))
        return lambda step, x: self._gradient_on(batches.at(step), x)

    def loss(self, x: Vector) -> float:
        return self._loss_on(self.design, self.targets, x)

    def quick_loss(self, x: Vector) -> float:
        return self._loss_on(*self._watched, x)

    def loss_left(self, x: Vector) -> float:
        """Of a classifier: its loss on a few rows, as a share of that of an even guess."""
        even = self.weight * math.log(len(self.encoding.layout.classes))
        return self._loss_on(*self._probed, x) / even if self.has_rows else 0.0

    def quality(self, x: Vector) -> dict[str, float]:
        return self._quality_on(self.design, self.targets, x)

    def quick_quality(self, x: Vector) -> dict[str, float]:
        return self._quality_on(*self._watched, x)

    def curvature(self) -> Curvature:
        return self.curvature_with(largest_eigenvalue(self.design), self.eventual_batch)

    def curvature_with(self, eigenvalue: float, batch: int) -> Curvature:
        """Takes the largest eigenvalue of AᵀA."""
        rows, width = len(self.targets), self.encoding.named_width
        scale = self.weight * self.fit.curvature / rows
        trace = scale * self.design.sum_of_squares()
        penalty = self.penalty.curvature * self.spec.regularization
        is_steep = batch and self.fit.name == "squared"
        longest = float(self.design.squared_row_lengths().max()) if is_steep else 0.0
        return Curvature(
            largest=scale * eigenvalue + penalty,
            mean=trace / width + penalty,
            sampling=trace / batch if batch else 0.0,
            peak=self.weight * longest / (batch or 1),
            flattens=self.spec.classifies and self.spec.kind != "mlp",
            is_guess=self.spec.kind == "mlp",
            penalty=penalty,
        )

    def export(self, x: Vector) -> Arrays:
        first, *later = self.layers(x)
        layout, reading = self.encoding.layout, self.spec.reading
        description = Description(self.fit.name, layout, list(reading.missing), reading.missing_in)
        layers = [self.encoding.to_file_units(first), *((w[1:].T, w[0]) for w in later)]
        (coef, intercept), scale = layers[-1], self.encoding.label_scale
        layers[-1] = scale * coef, scale * intercept + self.encoding.label_mean
        arrays = Predictor(description, layers).arrays()
        if layout.spare_features:  # an older release would give later columns the wrong weights
            return {**arrays, "format_version": np.array(FORMAT_VERSION)}
        return arrays

    def adopt(self, model: Arrays) -> Vector:
        saved, layout = Predictor.from_arrays(model), self.encoding.layout
        theirs = saved.description.layout
        if list(map(class_key, theirs.classes)) != list(map(class_key, layout.classes)):
            raise BadInput(
                f"its classes are {listing(theirs.classes) or 'none'}, "
                f"and this data's are {listing(layout.classes) or 'none'}"
            )
        x = self.initial()
        first, *later = self.layers(x)
        shapes = [layer.shape[1:] for layer in (first, *later)]
        if [intercept.shape for _, intercept in saved.layers] != shapes:
            raise BadInput("it is another kind of model, or has other hidden layers")
        (coef, intercept), scale = saved.layers[-1], self.encoding.label_scale
        saved.layers[-1] = coef / scale, (intercept - self.encoding.label_mean) / scale
        coef, intercept = saved.layers[0]
        first[:] = self.encoding.from_file_units(_realign(coef, theirs, layout), intercept)
        for layer, (coef, intercept) in zip(later, saved.layers[1:], strict=True):
            layer[0], layer[1:] = intercept, coef.T
        return x

    def _use(self, design: Design, targets: Targets) -> None:
        batch = self.spec.batch
        self.design, self.targets = design, targets
        self.batch = batch if batch and batch < len(targets) else 0
        self.is_random = bool(self.batch)

    @cached_property
    def _watched(self) -> tuple[Design, Targets]:
        return self._spread_rows(_WATCHED_ROWS)

    @cached_property
    def _probed(self) -> tuple[Design, Targets]:
        return self._spread_rows(_PROBED_ROWS)

    def _spread_rows(self, most: int) -> tuple[Design, Targets]:
        if len(self.targets) <= most:
            return self.design, self.targets
        rows = np.arange(most) * len(self.targets) // most
        return self.design.take(rows), self.targets[rows]

    def _gradient_on(self, rows: Indices, x: Vector) -> Vector:
        return self._gradient(self.design.take(rows), self.targets[rows], x)

    def _quality_on(self, design: Design, targets: Targets, x: Vector) -> dict[str, float]:
        scale = self.encoding.label_scale if self.fit.name == "squared" else 1
        return self.fit.quality(scale * self._scores(design, x), scale * targets)

    def _loss_on(self, design: Design, targets: Targets, x: Vector) -> float:
        fit = self.fit.values(self._scores(design, x), targets).mean(dtype=np.float64)
        first, *later = self.layers(x)
        weights = [first[self.encoding.lead :], *(layer[1:] for layer in later)]
        penalty = sum(map(self.penalty.value, weights))
        return float(self.weight * fit + self.spec.regularization * penalty)

    @abstractmethod
    def layers(self, x: Vector) -> list[Vector]:
        """Views of x, each with a row for each input. Row 0 holds the intercepts, if any."""

    @abstractmethod
    def _scores(self, design: Design, x: Vector) -> Vector: ...

    @abstractmethod
    def _gradient(self, design: Design, targets: Targets, x: Vector) -> Vector: ...


def _choose_loss(spec: ProblemSpec, layout: Layout) -> Loss:
    if not spec.classifies:
        return LOSSES["squared"]
    count, found = len(layout.classes), f"the labels are {listing(layout.classes, most=5)}"
    if count < 2 or (count > 2 and spec.kind == "logistic"):
        advice = "check problem.label, and that all files spell them alike"
        advice += "; problem.classes can name those that no row has yet" * (count < 2)
        advice += "; softmax takes more classes, and least-squares an amount" * (count > 2)
        raise BadInput(f"problem.kind: {spec.kind} needs two classes, but {found}; {advice}")
    if count > MAX_CLASSES:
        raise BadInput(f"problem.kind: {spec.kind} takes at most {MAX_CLASSES:,} classes")
    return LOSSES["logistic" if spec.kind == "logistic" else "cross-entropy"]


def _realign(coef: Vector, saved: Layout, layout: Layout) -> Vector:
    """Coefficients in the order of `layout`. A feature that the saved model lacks gets 0."""
    if (saved.fields is None) != (layout.fields is None):
        raise BadInput("it was trained on another kind of file")

    def keys(of: Layout) -> Any:
        return (
            np.array(of.feature_names()) if of.fields else of.first_index + np.arange(of.features)
        )

    common, there, here = np.intersect1d(keys(saved), keys(layout), return_indices=True)
    named = saved.features - saved.spare_features
    if 2 * len(common) < named:
        raise BadInput(f"this data has only {len(common):,} of its {named:,} features")
    aligned = np.zeros((*coef.shape[:-1], layout.features))
    aligned[..., here] = coef[..., there]
    for new, spare in layout.spares_in(saved):
        aligned[..., new] = coef[..., spare]
    return aligned
