"""What is left of a budget."""

import math

from cednode.job.budget import Allowance

# Of a budget, so much is earned, and so much can be saved. The rest is for what overdraws.
_EARNED, _SAVED = 0.85, 0.1
_SHORTEST_PERIOD, _USUAL_PERIOD = 60.0, 1800.0  # seconds
_LEAST_A_PERIOD = 240e3  # bytes, so that the savings pay for a few handshakes or a small checkpoint


class Purse:
    """A token bucket that may be overdrawn. It starts full."""

    def __init__(self, rate: float, savings: float) -> None:
        self.rate, self.savings = rate, savings
        self.spent = 0.0
        self._paid_until = -math.inf  # when it was, or will be, just empty

    def credit(self, now: float) -> float:
        return min(self.savings, (now - self._paid_until) * self.rate)

    def due(self, cost: float = 0.0) -> float:
        """When it can pay that. For more than it can save, it need only be full."""
        return self._paid_until + min(cost, self.savings) / self.rate

    def spend(self, cost: float, now: float) -> None:
        self.spent += cost
        self._paid_until = max(self._paid_until, now - self.savings / self.rate) + cost / self.rate

    def empty(self, now: float) -> None:
        """For a new process, since the last may have spent all. So nothing need be stored."""
        self._paid_until = max(self._paid_until, now)


def terms_of(allowance: Allowance | None, share: float) -> tuple[float, float]:
    """The rate and the savings of a purse for that share of it."""
    if not allowance:
        return math.inf, 0.0
    rate = share * allowance.rate
    return _EARNED * rate, _SAVED * rate * _period_of(allowance)


def _period_of(allowance: Allowance) -> float:
    """The shortest time over which it holds."""
    usual = max(_USUAL_PERIOD, _LEAST_A_PERIOD / allowance.rate)
    return max(_SHORTEST_PERIOD, min(allowance.seconds, usual))
