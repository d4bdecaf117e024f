"""Nesterov's momentum m on the rounds, as in DiLoCo with an outer rate of gain·(1 − m).

It is a delay: the anchor is m² of the way from the model back to a running mean of earlier ones. So
the messages hold no momentum, and are as sparse as without it.
"""

from cednode.methods.attached.transforms.base import Chain, Transform
from cednode.methods.base import Terms
from cednode.methods.steps import combine
from cednode.vectors import Vector


class Momentum(Transform):
    limits = 0, 0.99

    def __init__(self, value: float, chain: Chain) -> None:
        super().__init__(value, chain)
        self.trailing = chain.model.copy()

    def pulls(self) -> Terms:
        return ((self.value**2, self.trailing),)

    def translate(self, offset: Vector) -> None:
        self.trailing += offset

    def close_round(self) -> None:
        combine(self.trailing, self.chain.towards([(self.value, self.trailing)]))

    def forget_past(self) -> None:
        self.trailing[:] = self.chain.model

    def arrays(self) -> dict[str, Vector]:
        return {"trailing": self.trailing}
