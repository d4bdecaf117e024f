"""A multilayer perceptron with ReLU units, in float32."""

import math
from functools import cached_property

import numpy as np

from cednode.errors import BadInput
from cednode.problems.design import Design
from cednode.problems.losses import Targets
from cednode.problems.spec import MAX_FEATURES
from cednode.problems.supervised import Supervised
from cednode.rngs import Rngs
from cednode.vectors import Vector


class Mlp(Supervised):
    def initial(self) -> Vector:
        """Uniform weights of variance 1/inputs, the same at every node, and zero intercepts."""
        x = Rngs(self._seed, "mlp").at(0).random(sum(map(math.prod, self._shapes)), np.float32)
        for depth, layer in enumerate(self.layers(x)):
            layer -= 0.5
            layer *= math.sqrt(12 / len(layer))
            layer[: 1 if depth else self.encoding.lead] = 0
        return x

    @cached_property
    def _shapes(self) -> list[tuple[int, ...]]:
        hidden = self.spec.hidden
        inputs = [self.encoding.width, *(1 + units for units in hidden)]
        outputs = [*((units,) for units in hidden), self._outputs]
        shapes = [(rows, *columns) for rows, columns in zip(inputs, outputs, strict=True)]
        if sum(map(math.prod, shapes)) > MAX_FEATURES:
            raise BadInput(
                f"problem.hidden: the model is over the limit of {MAX_FEATURES:,} parameters"
            )
        return shapes

    def layers(self, x: Vector) -> list[Vector]:
        layers, start = [], 0
        for shape in self._shapes:
            layers.append(x[start : (start := start + math.prod(shape))].reshape(shape))
        return layers

    def _forward(self, design: Design, layers: list[Vector]) -> tuple[list[Vector], Vector]:
        """What each later layer takes in, and the scores."""
        inputs, scores = [], design.dot(layers[0])
        for layer in layers[1:]:
            inputs.append(np.maximum(scores, 0))
            scores = inputs[-1] @ layer[1:] + layer[0]
        return inputs, scores

    def _scores(self, design: Design, x: Vector) -> Vector:
        return self._forward(design, self.layers(x))[1]

    def _gradient(self, design: Design, targets: Targets, x: Vector) -> Vector:
        layers, gradient = self.layers(x), np.empty_like(x)
        parts = self.layers(gradient)
        inputs, scores = self._forward(design, layers)
        slopes = (self.fit.slopes(scores, targets) * (self.weight / len(targets))).astype(x.dtype)
        decay, lead = self.spec.regularization, self.encoding.lead
        for layer, part, taken in zip(layers[:0:-1], parts[:0:-1], inputs[::-1], strict=True):
            part[0] = slopes.sum(axis=0)
            np.matmul(taken.T, slopes, out=part[1:])
            part[1:] += decay * layer[1:]
            slopes = slopes.reshape(len(taken), -1) @ layer[1:].reshape(taken.shape[1], -1).T
            slopes *= taken > 0
        parts[0][:] = design.transposed_dot(slopes)
        parts[0][lead:] += decay * layers[0][lead:]
        return gradient
