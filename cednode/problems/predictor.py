"""A trained built-in model as its file holds it: all that it takes to predict on a new file."""

import re
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from cednode.errors import BadInput
from cednode.problems.layout import Layout
from cednode.problems.losses import LOSSES
from cednode.problems.objective import Arrays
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

    def predict(self, table: Table) -> list[str]:
        """A line for each row, in the training file's own labels; empty if it was not read."""
        layout, (coef, intercept) = self.description.layout, self.layers[0]
        scores = layout.matrix(table).dot(coef.T) + intercept
        for coef, intercept in self.layers[1:]:
            scores = np.maximum(scores, 0) @ coef.T + intercept
        predictions = LOSSES[self.description.loss].predict(scores).tolist()
        classes = [" ".join(label.splitlines()) for label in layout.classes]
        lines = np.array([classes[p] if classes else repr(p) for p in predictions], object)
        return list(np.insert(lines, list(table.unread), ""))


def _names(depth: int) -> tuple[str, str]:
    return (f"coef_{depth}", f"intercept_{depth}") if depth else ("coef", "intercept")
