"""The default parameters at own pace."""

from dataclasses import replace

from cednode.methods.base import Conditions
from cednode.methods.rules import choose_parameters, fitted_decay
from cednode.methods.schedule import Schedule

PARAMETERS = frozenset({"alpha", "drag", "recency", "rho"})

_RHO = 2.0  # at 3, a9a on even data took a quarter longer
_UNEVEN = 0.4
# A step and the dual draw on one margin of stability. With the whole step of rounds, least squares
# on fast links was unstable in 5 of 200 drawn fleets.
_STEP_SHARE = 0.75
_TRACKING = 0.5  # of a chosen step is left for good, where the rows change
_RECENCY = 4.0  # step t counts t³ times, so the mean is about a fifth of the run behind


def choose_own_step(
    given: float | None, known: Conditions, is_stochastic: bool
) -> tuple[dict[str, float], Schedule]:
    """A step that is given stays as it is. A chosen one follows that of rounds, uncompressed.

    drag: with S steps between two turns of its best edge, a node's step is at most 1/(S·drag). At
        L̄, those steps then cannot take it all the way to its own optimum.
    recency: if not 0, the model is a mean of the node's points, which ends the noise of batches far
        sooner than the decay does.
    """
    if given:
        return {"alpha": given, "drag": 0.0, "recency": 0.0}, Schedule()
    known = replace(known, delta=1.0, keeps_edges=False)
    chosen = choose_parameters({}, known)
    rate, drag = _STEP_SHARE * chosen["alpha"] * chosen["beta"], known.require_curvature().mean
    parameters = {"alpha": rate, "drag": drag, "recency": _RECENCY * is_stochastic}
    return parameters, fitted_decay(known, rate, is_stochastic)


def for_tracking(decay: Schedule) -> Schedule:
    """In place of one that would leave nothing to learn from new rows with."""
    return replace(decay, kind="settle", factor=_TRACKING) if decay.kind == "inverse" else decay


def choose_rho(unevenness: float) -> float:
    """The dual's gain, by the share of the gradients' variance that lies between the nodes.

    The dual also gives a slow node as much say as a fast one, which on even data only holds the
    fast ones back. It stays exact with any gain. This one was found on a character transformer.
    """
    return _RHO * min(1.0, max(0.1, unevenness / _UNEVEN)) ** 2
