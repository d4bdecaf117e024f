"""Whether the loss that a script reports ends far above its start."""

import math
from collections.abc import Sequence
from statistics import median_high

from msgspec import Struct

_FIRST = 3  # their median is the start, so that no single batch decides
# So many of the last losses must all be so many times the start. The first pair is for a run that
# went wrong and stayed so, and the second for one that blew up in its last steps.
_FAR = ((16, 2.0), (3, 30.0))
_NEAR_ZERO = 0.05  # added to the start, since ratios to a loss near zero say nothing


class Losses(Struct, frozen=True):
    """The two ends of a node's reports. A loss that is not finite counts as infinite."""

    first: tuple[float, ...] = ()
    last: tuple[float, ...] = ()
    count: int = 0
    step: int | None = None  # of the latest

    def after(self, loss: float, step: int) -> "Losses":
        """A step's last report counts, or a batch that is reported twice would count twice."""
        loss = loss if math.isfinite(loss) else math.inf
        earlier, last = self.count, self.last
        if step == self.step:
            earlier, last = earlier - 1, last[:-1]
        first = (*self.first[:earlier], loss)[:_FIRST]
        return Losses(first, (*last, loss)[-_FAR[0][0] :], earlier + 1, step)

    @property
    def start(self) -> float:
        return median_high(self.first[: (self.count + 1) // 2])

    @property
    def end(self) -> float:
        return median_high(self._ending(_FIRST))

    @property
    def has_risen(self) -> bool:
        return self.count > _FIRST and any(
            min(self._ending(most)) > factor * (abs(self.start) + _NEAR_ZERO)
            for most, factor in _FAR
        )

    def _ending(self, most: int) -> Sequence[float]:
        """Of the run's second half."""
        return self.last[-min(most, self.count // 2 or 1) :]


def describe_rise(nodes: Sequence[Losses]) -> str | None:
    """A node's own loss may rise on its way to the common model, so their mean must rise too."""
    known = [each for each in nodes if each.count and math.isfinite(each.start)]
    if not any(each.has_risen for each in known):
        return None
    start = sum(each.start for each in known) / len(known)
    end = sum(each.end for each in known) / len(known)
    if end <= start:
        return None
    ending = f"{end:.4g}" if math.isfinite(end) else "a value that is not finite"
    return f"has risen from {start:.4g} to {ending}"
