"""A trained built-in model as its file holds it: all that it takes to predict on a new file."""

import re
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from cednode.errors import BadInput
from cednode.problems.layout import Layout
from cednode.problems.losses import LOSSES, Targets
from cednode.problems.objective import Arrays
from cednode.problems.sparse import SparseRows
from cednode.problems.table import NUMBER, Table
from cednode.vectors import Vector


class Description(msgspec.Struct, frozen=True):
    loss: str
    layout: Layout
    missing: list[str]
    missing_in: tuple[tuple[str, tuple[str, ...]], ...] = ()


@dataclass(frozen=True)
class Predictor:
    description: Description
    layers: list[tuple[Vector, Vector]]  # coef and intercept; the first takes rows in file units

    def arrays(self) -> Arrays:
        layout = self.description.layout
        arrays: dict[str, Any] = {"description": msgspec.json.encode(self.description).decode()}
        for depth, (coef, intercept) in enumerate(self.layers):
            arrays |= dict(zip(_names(depth), (coef, intercept), strict=True))
        if layout.classes:
            numeric = all(re.fullmatch(NUMBER, label) for label in layout.classes)
            arrays["classes"] = np.array(layout.classes, np.float64 if numeric else np.str_)
        if layout.fields:
            arrays["features"] = layout.feature_names()
        return {name: np.asarray(array) for name, array in arrays.items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Predictor":
        if "description" not in arrays:
            raise BadInput(
                "it is the model of a PyTorch script; read it with cednode.torch.load"
                if "tensors" in arrays
                else "it is the model of an objective of your own, which only its code can use"
            )
        try:
            description = msgspec.json.decode(str(arrays["description"]), type=Description)
            layers: list[tuple[Vector, Vector]] = []
            layout = description.layout
            inputs: tuple[int, ...] = (layout.features,)
            while (names := _names(len(layers)))[0] in arrays:
                coef, intercept = (arrays[name].astype(np.float64) for name in names)
                if coef.shape != (*intercept.shape, *inputs):
                    raise ValueError(f"{names[0]} has the wrong shape")
                layers.append((coef, intercept))
                inputs = intercept.shape
            outputs = {"squared": (), "logistic": (), "cross-entropy": (len(layout.classes),)}
            if not layers or inputs != outputs[description.loss]:
                raise ValueError("its layers do not fit its classes")
        except (ValueError, KeyError, TypeError) as error:
            raise BadInput(f"the model is damaged: {error}") from None
        return cls(description, layers)

    @property
    def classes(self) -> list[str]:
        """As the training data spells them; none for a regression."""
        return self.description.layout.classes

    def scores(self, features: SparseRows) -> Vector:
        coef, intercept = self.layers[0]
        scores = features.dot(coef.T) + intercept
        for coef, intercept in self.layers[1:]:
            scores = np.maximum(scores, 0) @ coef.T + intercept
        return scores

    def decide(self, scores: Vector) -> Targets:
        return LOSSES[self.description.loss].predict(scores)

    def probabilities(self, scores: Vector) -> Vector:
        self.require_classes()
        return LOSSES[self.description.loss].probabilities(scores)

    def require_classes(self) -> None:
        if not self.classes:
            raise BadInput(
                "this model is a regression: it predicts an amount, and has no probabilities"
            )

    def lines(self, scores: Vector) -> list[str]:
        """The predictions in the training file's own labels."""
        classes = [" ".join(label.splitlines()) for label in self.classes]
        return [classes[p] if classes else repr(p) for p in self.decide(scores).tolist()]

    def predict(self, table: Table) -> list[str]:
        """A line for each row; empty if it was not read."""
        lines = self.lines(self.scores(self.description.layout.matrix(table)))
        return list(np.insert(np.array(lines, object), list(table.unread), ""))


def _names(depth: int) -> tuple[str, str]:
    return (f"coef_{depth}", f"intercept_{depth}") if depth else ("coef", "intercept")
