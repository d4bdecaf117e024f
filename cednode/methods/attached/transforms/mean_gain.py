"""Whitens the step that the mean of all messages gives the anchor, momentum included.

On uneven data, the nodes' moves must cancel before any direction is lifted. All nodes compute the
same, so nothing more is sent. The step is zero only if the mean is, so the optimum stays.
"""

from collections.abc import Sequence

import numpy as np

from cednode.methods.attached.transforms.base import Transform
from cednode.methods.attached.transforms.gain import MAX_GAIN
from cednode.methods.attached.transforms.momentum import Momentum
from cednode.methods.attached.transforms.whitening import surplus
from cednode.vectors import Update, Vector


class MeanGain(Transform):
    limits = 1, MAX_GAIN
    neutral = 1.0
    needs_common_model = True

    def lift_mean(self, due: Sequence[Update], weight: float) -> Vector:
        model = self.chain.model
        step = np.zeros_like(model)
        for each in self.chain:
            if isinstance(each, Momentum):
                step = (model - each.trailing) * (each.value * (1 - each.value))
                weight *= 1 - each.value
        for update in due:
            update.add_to(step, weight)
        return surplus(step, model, self.chain.shapes, self.value)
