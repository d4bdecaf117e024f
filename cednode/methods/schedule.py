"""How the step α changes over a run."""

import math
from collections.abc import Callable
from dataclasses import dataclass

_PATIENCE = 150  # times 1/δ: the rounds until a chosen step has halved

# Each takes round / rounds, and `factor`.
SHAPES: dict[str, Callable[[float, float], float]] = {
    "constant": lambda t, factor: 1.0,
    "inverse": lambda t, factor: 1 / (1 + t),
    "settle": lambda t, factor: factor + (1 - factor) / (1 + t),
    "sqrt": lambda t, factor: 1 / math.sqrt(1 + t),
    "step": lambda t, factor: factor ** math.floor(t),
    "cosine": lambda t, factor: factor + (1 - factor) * (1 + math.cos(math.pi * min(t, 1))) / 2,
}
WITH_FACTOR = ("settle", "step", "cosine")
MAX_BOOST = 100.0


def boost_code(loss_left: float) -> int:
    """One over that share, in 32nds of the way to the next power of two. Less is safer."""
    if not loss_left < 1:
        return 0
    mantissa, exponent = math.frexp(1 / max(loss_left, 1 / MAX_BOOST))
    return 32 * (exponent - 2) + int(64 * mantissa)


def is_probed(round: int, period: int) -> bool:
    """Whether a period's first round looks at the loss. After the start, that changes slowly."""
    return round < 128 or round % 16 < period


@dataclass(frozen=True)
class Schedule:
    kind: str = "constant"
    rounds: int = 1
    factor: float = 0.1
    warmup: int = 0
    boost: float = 1.0  # the most by which a classifier's step grows as its loss falls

    @classmethod
    def against_noise(cls, delta: float) -> "Schedule":
        """For a chosen step with batches, where a constant one would leave a floor of noise.

        It does not depend on the length of the run, so a run can still be extended.
        """
        return cls("inverse", math.ceil(_PATIENCE / delta))

    def pace(self, round: int) -> float:
        """The step of a round, as a share of α."""
        ramp = min(1.0, (round + 1) / (self.warmup + 1))
        return ramp * SHAPES[self.kind](round / self.rounds, self.factor)

    def boost_for(self, code: int) -> float:
        exponent, part = divmod(code, 32)
        return min(self.boost, math.ldexp(1 + part / 32, exponent))

    def __str__(self) -> str:
        text = self.kind + ("" if self.kind == "constant" else f" in units of {self.rounds} rounds")
        text += f" by {self.factor!r}" if self.kind in WITH_FACTOR else ""
        text += f", boosted up to {self.boost!r} times" if self.boost > 1 else ""
        return text + (f" after a warm-up of {self.warmup}" if self.warmup else "")
