"""The rules for CED-EF's default parameters.

In the model's units, P = θγD pulls a node towards its neighbors, βγD is how fast y learns from
their distance, and γD is the share of that distance by which x moves at once.

δ is the compressor's contraction, the gap is 1 − λ₂(W), and D is 1 − λ_min(W). L and L̄ are the
largest and the mean eigenvalue of a bound on a local Hessian, each the most at any node. An MLP has
only its first layer's bound, which is a guess.

The fitted rule's constants were found on the first ten data sets of benchmarks/defaults.py and on
synthetic problems; the other ten check them. benchmarks/sweep.py checks all rules for blow-ups.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from cednode.methods.base import DRIFT, Conditions
from cednode.methods.schedule import Schedule

Given = Mapping[str, float]

_BOOST = 10.0


class Gains(NamedTuple):
    beta: float
    gamma: float
    theta: float
    eta: float

    def overridden(self, given: Given) -> "Gains":
        return self._replace(**{name: given[name] for name in self._fields if name in given})


def choose_parameters(given: Given, known: Conditions) -> dict[str, float]:
    rule = _rule(known)
    gains = _gains({}, known).overridden(given) if known.overrides_alone else _gains(given, known)
    if "alpha" in given or "lr" in given:
        alpha = given.get("alpha") or given["lr"] / gains.beta
    elif known.fitted or known.lag or known.local_steps > 1:
        alpha = min(_rate(known, is_bold=rule is _fitted), known.longest_step) / gains.beta
    else:
        # The mean model moves like SGD with step αβ; the second bound keeps nodes near it.
        near = known.mixing / known.require_curvature().mean
        alpha = min(
            1 / (gains.beta * known.steepest),
            near * known.delta / (2 * gains.beta) if rule is _brisk else near,  # the same αβ
        )
    return {"alpha": alpha, **gains._asdict()}


def needs_safe_gains(given: Given, known: Conditions) -> bool:
    """Whether the given gains might blow up beside those that the rule chooses.

    The bounds are from least squares on six kinds of graph, with δ from 0.02 to 0.7. Some runs blew
    up at 1.5 times P, at 2.7 times β/θ, or with an η that is 0.05 to 0.3 above its bound here.
    """
    usual = _gains({}, known)
    own = usual.overridden(given)
    return (
        # Against a large γ alone, the safe rule's θ of 1 would be no help.
        ("theta" in given and own.theta * own.gamma > 1.25 * usual.theta * usual.gamma)
        or own.beta / own.theta > 2 * usual.beta / usual.theta
        or own.eta > max(usual.eta, 0.35 if known.delta < 0.2 else 0.5)
    )


def fitted_decay(known: Conditions, rate: float, is_stochastic: bool) -> Schedule:
    """For a chosen step. It does not depend on the run's length, so a run can be extended.

    A boost needs all nodes to change their step in one round, which they cannot under `evict`.
    """
    curvature, boost = known.require_curvature(), 1.0
    if curvature.flattens and known.keeps_edges and not known.blind:
        boost = max(1.0, float(f"{min(_BOOST, _penalty_allows(known) / rate):.2g}"))
    patience = _patience(known, is_stochastic, boost > 1)
    rounds = math.ceil(patience / (rate * known.local_steps * curvature.mean))
    if is_stochastic:
        return Schedule("inverse", rounds, boost=boost)
    # A classifier's bold step is too large if its classes overlap, so it sinks to one that is not.
    if curvature.flattens and (floor := _rate(known, is_bold=False) / rate) < 1:
        return Schedule("settle", rounds, floor, boost=boost)
    return Schedule()


def _patience(known: Conditions, is_stochastic: bool, is_boosted: bool) -> float:
    """The sum of steps, times L̄, until the step has halved.

    Flat directions need a long step for long, and what is left of it keeps up the noise.
    """
    curvature = known.require_curvature()
    if not is_stochastic:
        return 200 if curvature.flattens else 55
    if curvature.is_guess or known.blind or not curvature.sampling:
        return 55
    spread = curvature.largest / curvature.mean
    if curvature.flattens:
        return float(min(25, max(10, 3 * spread**1.5)) * (1 if is_boosted else 2.2))
    return float(min(55, max(10, 160 * spread * (curvature.sampling / curvature.mean) ** 1.5)))


def choose_scale(measured: float) -> float:
    """For y in a gradient. Gradients shrink as a model learns, and anything near this works."""
    return math.ldexp(1, math.frexp(0.3 * measured)[1]) / math.sqrt(2) if measured else 0.0


def _rule(known: Conditions) -> Callable[[Given, Conditions], Gains]:
    if known.blind:
        return _safe
    if known.fitted:
        return _in_common if known.has_common_mean and not known.sign_delta else _fitted
    return _brisk if known.brisk and known.delta < 0.5 else _safe


def _gains(given: Given, known: Conditions) -> Gains:
    gains = _rule(known)(given, known)
    return _allow_for_lag(gains, given, known) if known.lag else gains


# Stability depends mostly on β/(θδ), θγD/δ and η, so given a θ, all rules keep those in place.


def _safe(given: Given, known: Conditions) -> Gains:
    """β and γ are of the order of δ. Rand-k and QSGD blow up with Top-k's, and so get less."""
    theta = given.get("theta", 1.0)
    beta = given.get("beta", theta * known.delta * (0.5 - 0.25 * known.caution))
    gamma = known.consensus_step(given, share=(1.5 - known.caution) / theta)
    return Gains(beta, gamma, theta, given.get("eta", 0.8))


def _brisk(given: Given, known: Conditions) -> Gains:
    """With the safe γ, of the order of δ, a node's x follows its own gradient for 1/δ rounds.

    Here it takes in the neighbors' messages as they come, and y learns six times as fast. The lower
    β and η keep that stable. The constants were found on an MLP for scikit-learn's digits, among
    those that stay stable with no gradient at all.
    """
    return _from_pull(given, known, min(0.9, 9 * known.delta), known.delta / 4, mix=0.9, eta=0.4)


def _fitted(given: Given, known: Conditions) -> Gains:
    # Signs serve one large entry among small ones as slowly as their worst case says. If y learned
    # any faster, it would wind up there.
    learning, eta = (
        min((known.sign_delta or known.delta) / 2, 0.3),
        0.7 if known.sign_delta else 0.3,
    )
    gains = _from_pull(given, known, min(1.0, 8 * known.delta), learning, mix=1.0, eta=eta)
    return gains._replace(theta=given.get("theta", round(gains.theta, 12)))  # 1, and not 1 + 2⁻⁵²


def _in_common(given: Given, known: Conditions) -> Gains:
    """With γ = 1 all nodes have the same x, so a pull is only needed to keep y from swinging.

    A gain on the mean also lifts the noise of messages that cancel, so they must shrink sooner.
    """
    pull = min(1.0, (8 if known.mean_gain > 1 else 3) * known.delta)
    learning = min(known.delta / 1.5, 0.3)
    theta, gamma = given.get("theta", pull), given.get("gamma", 1.0)
    return Gains(given.get("beta", theta * learning), gamma, theta, given.get("eta", 0.6))


def _from_pull(
    given: Given, known: Conditions, pull: float, learning: float, mix: float, eta: float
) -> Gains:
    """`pull` is P, `learning` is β/θ, and `mix` is γD."""
    theta_gamma = pull / known.spectral_width
    most = theta_gamma / given["theta"] if "theta" in given else math.inf
    gamma = given.get("gamma", min(1.0, mix / known.spectral_width, most))
    theta = given.get("theta", theta_gamma / gamma)
    return Gains(given.get("beta", theta * learning), gamma, theta, given.get("eta", eta))


def _allow_for_lag(gains: Gains, given: Given, known: Conditions) -> Gains:
    """A node goes on pulling for `lag` rounds before it sees the effect, so it must pull less."""
    pull, mix = (1 / (1 + share * known.lag) / known.spectral_width for share in (0.9, 0.6))
    most = pull / given["theta"] if "theta" in given else math.inf
    gamma = given.get("gamma", min(gains.gamma, mix, most))
    if known.has_common_mean and gains.gamma == 1:
        gamma = 1.0
    theta = given.get("theta", min(gains.theta * gains.gamma, pull) / gamma)
    patience = gains.theta / gains.beta  # in rounds, of y
    beta = given.get("beta", theta / (patience + known.lag * (patience if known.sign_delta else 3)))
    return Gains(beta, gamma, theta, gains.eta)


def _rate(known: Conditions, is_bold: bool) -> float:
    """αβ: a multiple of what plain SGD could take, and no more than keeps the nodes together.

    A classifier's loss is far flatter near its optimum than its bound, but its penalty is not.
    """
    curvature, steps = known.require_curvature(), known.local_steps
    together = known.delta / curvature.mean / steps**DRIFT
    if not is_bold or curvature.is_guess:
        rate = min(1 / known.steepest, (0.5 - 0.25 * known.caution) * known.mixing * together)
        return float(rate / (1 + known.lag) ** 0.25)
    if not curvature.flattens:
        return _quadratic_allows(known, known.steepest, curvature.mean)
    # Its gradient is bounded, so too long a step costs time but cannot blow up. Batches limit it.
    bold = min(5.5 / known.steepest, 15 * together * _closeness(known)) / (1 + known.lag) ** 0.8
    quiet = 0.23 / curvature.sampling / steps**0.3 if curvature.sampling else math.inf
    return float(min(bold, quiet, _penalty_allows(known)))


def _penalty_allows(known: Conditions) -> float:
    if not (penalty := known.require_curvature().penalty):
        return math.inf
    return _quadratic_allows(known, penalty * known.local_steps**DRIFT, penalty)


def _quadratic_allows(known: Conditions, steepest: float, mean: float) -> float:
    together = known.delta / mean / known.local_steps**DRIFT * _closeness(known)
    return float(min(1 / steepest, 1.2 * together) / (1 + known.lag) ** 0.25)


def _closeness(known: Conditions) -> float:
    return min(1.0, 5 * math.sqrt(known.spectral_gap))
